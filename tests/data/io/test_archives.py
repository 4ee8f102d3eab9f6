import io
import tarfile
import zipfile

import pytest

from saad_dl.data.io.download import unpack, wants_unpacking
from saad_dl.errors import UserError


def write_archive(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return path


def everything(_):
    return True


@pytest.mark.parametrize("suffix", [".zip", ".tar"])
def test_wanted_members_are_unpacked_and_no_file_is_replaced(tmp_path, suffix):
    members = {"set/a": b"a", "set/deep/b": b"b", "c": b"c", "__MACOSX/._a": b""}
    archive, contents = write_archive(tmp_path / f"set{suffix}", members), tmp_path / "list.json"
    unpack(archive, lambda member: member.name == "a", contents)
    assert [path.name for path in (tmp_path / "set").iterdir()] == ["a"]
    assert wants_unpacking(archive, everything, contents)
    (tmp_path / "set" / "a").write_text("mine")
    unpack(archive, everything, contents)
    assert [(tmp_path / "set" / name).read_text() for name in ("a", "deep/b", "c")] == ["mine", "b", "c"]
    assert not wants_unpacking(archive, everything, contents)


@pytest.mark.parametrize("suffix", [".zip", ".tar"])
@pytest.mark.parametrize("name", ["../out", "a/../../out", "..\\out", "{tmp}/out", "C:out"])
def test_a_member_that_leads_outside_stops_everything(tmp_path, suffix, name):
    archive = write_archive(tmp_path / f"set{suffix}", {"fine": b"1", name.format(tmp=tmp_path): b"2"})
    with pytest.raises(UserError, match="not safe to unpack"):
        unpack(archive, everything, tmp_path / "list.json")
    assert list(tmp_path.iterdir()) == [archive]


def test_symbolic_links_are_not_made(tmp_path):
    archive = write_archive(tmp_path / "set.tar", {"a": b"a"})
    with tarfile.open(archive, "a") as tar:
        for name, kind, target in (("soft", tarfile.SYMTYPE, str(tmp_path)), ("hard", tarfile.LNKTYPE, "a")):
            info = tarfile.TarInfo(name)
            info.type, info.linkname = kind, target
            tar.addfile(info)
    unpack(archive, everything, tmp_path / "list.json")
    assert {path.name: path.read_text() for path in (tmp_path / "set").iterdir()} == {"a": "a", "hard": "a"}


def test_a_damaged_member_leaves_no_file(tmp_path):
    archive = write_archive(tmp_path / "set.zip", {"a": b"content"})
    archive.write_bytes(archive.read_bytes().replace(b"content", b"contemt"))
    with pytest.raises(UserError, match=r"Cannot unpack .*set\.zip"):
        unpack(archive, everything, tmp_path / "list.json")
    assert not list((tmp_path / "set").iterdir())
