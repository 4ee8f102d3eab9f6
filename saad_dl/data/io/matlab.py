"""MAT files, v5 and v7.3, as plain Python values that do not depend on how a file was saved.

Text is `str`, a single number is `float`, other numbers are a squeezed array in MATLAB's orientation, and
anything empty is `None`. A struct is a `dict`. Cells and struct arrays are lists, except that one of a single
element is that element; `as_list` undoes this. Tables and other objects are `OPAQUE`.
"""

import os
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from saad_dl.errors import UserError, import_extra

OPAQUE = object()

_HEADER_BYTES = 128
_V5, _V73 = 0x0100, 0x0200
_COMPRESSED, _OPAQUE_CLASS = 15, 17


class LayoutError(UserError):
    """A file holds something other than its data set documents. Readers add the file and the way out."""


def variable_names(path: Path) -> list[str]:
    """The names of a file's variables, read from their headers alone."""
    with _naming_damage(path), path.open("rb") as file:
        version, byte_order = _read_header(file, path)
        if version == _V5:
            return list(_v5_names(file, byte_order))
        import h5py

        with h5py.File(path, "r") as hdf5:
            return [name for name in hdf5 if not name.startswith("#")]


def read_mat(path: Path, variables: Sequence[str] | None = None) -> dict[str, Any]:
    """Read those of `variables` that the file holds; by default all."""
    names = [name for name in variable_names(path) if variables is None or name in variables]
    with _naming_damage(path), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        if _read_header(file, path)[0] == _V73:
            import h5py

            with h5py.File(path, "r") as hdf5:
                return {name: _from_hdf5(hdf5[name]) for name in names}
        from scipy.io import loadmat

        file.seek(0)
        found = loadmat(file, variable_names=names)
        # SciPy files an object under "None" rather than under its name.
        return {name: _from_v5(found[name]) if name in found else OPAQUE for name in names}


def read_table(path: Path, name: str) -> list[dict[str, Any]]:
    """The rows of a variable that is a MATLAB table, a struct array or a struct of columns."""
    value = field(read_mat(path, [name]), name)
    if value is OPAQUE:
        value = _decode_table(path, name)
    if isinstance(value, dict):
        columns = {key: as_list(column) for key, column in value.items()}
        n_rows = max(map(len, columns.values()), default=0)
        value = [{key: c[row] for key, c in columns.items() if len(c) == n_rows} for row in range(n_rows)]
    if not (isinstance(value, list) and value and all(isinstance(row, dict) for row in value)):
        raise LayoutError(f"{name} is not a table with rows")
    return value


def as_list(value: Any) -> list[Any]:
    """The elements of a cell, struct array or vector, however many there are."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return [float(number) for number in value]
    return value if isinstance(value, list) else [] if value is None else [value]


def as_arrays(value: Any) -> list[Any]:
    """The elements of a cell of arrays. Unlike `as_list`, this keeps a lone vector whole."""
    return [value] if isinstance(value, np.ndarray) else as_list(value)


def field(value: Any, name: str) -> Any:
    """The field `name` of a struct; dots descend."""
    for part in name.split("."):
        if not isinstance(value, dict) or part not in value:
            found = f" (found: {', '.join(value)})" if isinstance(value, dict) and value else ""
            raise LayoutError(f"{name} is missing{found}")
        value = value[part]
    return value


def text_field(value: Any, name: str) -> str:
    """A field that holds text, without the spaces around it. It may be empty."""
    text = field(value, name)
    if not isinstance(text, str | None):
        raise LayoutError(f"{name} is not text")
    return (text or "").strip()


def number_field(value: Any, name: str) -> float:
    """A field that holds one positive number."""
    number = field(value, name)
    if not (isinstance(number, float) and 0 < number < np.inf):
        found = f"{number!r}, " if isinstance(number, float | str) else "empty, " if number is None else ""
        raise LayoutError(f"{name} is {found}not a positive number")
    return number


def samples_by_channels(value: Any, name: str, n_channels: int) -> np.ndarray:
    """Check that `value` is `(n_times, n_channels)`. The other orientation is refused, not guessed."""
    if not (isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] == n_channels):
        shape = " x ".join(map(str, value.shape)) if isinstance(value, np.ndarray) else "no matrix"
        raise LayoutError(f"{name} is {shape}, but must be samples x {n_channels} named channels")
    return value


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (UserError, MemoryError, ImportError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise UserError(f"Cannot open {path} ({error.strerror}).") from error
    # The parsers meet damage with errors of every type.
    except Exception as error:
        raise UserError(f"{path} is damaged or incomplete ({error}). Download or copy it again.") from error


def _read_header(file: BinaryIO, path: Path) -> tuple[int, str]:
    """The version and the byte order. The header's text is free, so it says nothing."""
    header = file.read(_HEADER_BYTES)
    byte_order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if byte_order is None or (version := struct.unpack(f"{byte_order}H", header[124:126])[0]) not in (
        _V5,
        _V73,
    ):
        raise UserError(f"{path} is not a MAT file of version 5 to 7.3. Download or copy it again.")
    return version, byte_order


def _v5_names(file: BinaryIO, byte_order: str) -> Iterator[str]:
    """Walk the variables' headers. SciPy's `whosmat` neither names objects nor notices a cut-off file."""
    file_size = os.fstat(file.fileno()).st_size
    while file.tell() < file_size:
        kind, size = struct.unpack(f"{byte_order}II", file.read(8))
        end = file.tell() + size
        if end > file_size:
            raise EOFError(f"it lacks at least {end - file_size:,} bytes")
        head = file.read(min(size, 2048))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, 512)[8:]
        flags, head = _split_element(head, byte_order)
        if struct.unpack(f"{byte_order}I", flags[:4])[0] & 0xFF != _OPAQUE_CLASS:
            _, head = _split_element(head, byte_order)  # Objects alone have no dimensions.
        if name := _split_element(head, byte_order)[0].decode("latin-1"):
            yield name
        file.seek(end)


def _split_element(data: bytes, byte_order: str) -> tuple[bytes, bytes]:
    """The content of the first data element, and all that follows it."""
    kind, size = struct.unpack(f"{byte_order}II", data[:8])
    if small_size := kind >> 16:
        return data[4 : 4 + small_size], data[8:]
    return data[8 : 8 + size], data[8 + size + -size % 8 :]


def _unwrap(items: list[Any]) -> Any:
    return items if len(items) > 1 else items[0] if items else None


def _numbers(array: np.ndarray) -> Any:
    if array.dtype.kind not in "biuf":
        return OPAQUE
    if array.size == 1:
        return float(array.item())
    # MATLAB stores whole numbers in the narrowest type that holds them, in which sums overflow.
    return array.squeeze() if array.dtype.kind == "f" else array.squeeze().astype(np.float64)


def _from_v5(array: Any) -> Any:
    if array is None or (isinstance(array, np.ndarray) and array.size == 0):
        return None
    if type(array) is not np.ndarray:
        return OPAQUE
    items = array.ravel(order="F") if array.dtype.kind in "OUV" else ()
    if array.dtype.names:
        return _unwrap([{name: _from_v5(item[name]) for name in array.dtype.names} for item in items])
    if array.dtype.kind == "O":
        return _unwrap([_from_v5(item) for item in items])
    if array.dtype.kind == "U":
        return _unwrap([str(row).rstrip() or None for row in items])
    return _numbers(array)


def _from_hdf5(node: Any) -> Any:
    import h5py

    attributes = node.attrs
    if "MATLAB_object_decode" in attributes or "MATLAB_sparse" in attributes:
        return OPAQUE
    if attributes.get("MATLAB_empty"):
        return None
    if isinstance(node, h5py.Group):
        members = dict(node.items())
        # A struct array keeps one array of references per field. Unlike a cell, that has no class.
        if members and all(
            isinstance(member, h5py.Dataset) and member.dtype == object and "MATLAB_class" not in member.attrs
            for member in members.values()
        ):
            rows = zip(*map(_dereference, members.values()), strict=True)
            return _unwrap([dict(zip(members, row, strict=True)) for row in rows])
        return {name: _from_hdf5(member) for name, member in members.items()}
    if node.dtype == object:
        return _unwrap(_dereference(node))
    array = np.asarray(node[()]).T
    if attributes.get("MATLAB_class") in (b"char", "char"):
        lines = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(array)]
        return _unwrap([line.rstrip() or None for line in lines])
    return _numbers(array) if array.size else None


def _dereference(dataset: Any) -> list[Any]:
    file = dataset.file
    return [_from_hdf5(file[reference]) for reference in dataset[()].ravel()]


def _decode_table(path: Path, name: str) -> dict[str, Any]:
    """A table's columns."""
    matio = import_extra("matio", "dtu", f"Reading the MATLAB table {name} in {path.name}")
    try:
        with warnings.catch_warnings(action="ignore"):
            table = matio.load_from_mat(str(path), variable_names=[name])[name]
        # mat-io makes a data frame only of tables from R2018a on, and otherwise gives their properties.
        if stored := getattr(table, "properties", table if isinstance(table, dict) else None):
            table = dict(zip(as_list(_from_table_cell(stored["varnames"])), stored["data"].ravel(), strict=True))
        return {str(key): [_from_table_cell(cell) for cell in np.asarray(column)] for key, column in table.items()}
    except Exception as error:
        raise UserError(
            f"{path}: {name} is a MATLAB object that cannot be decoded as a table ({error}). In MATLAB, run: "
            f"load('{path.name}', '{name}'); {name} = table2struct({name}); "
            f"save('{path.stem}_{name}.mat', '{name}')"
        ) from error


def _from_table_cell(cell: Any) -> Any:
    if isinstance(cell, np.ndarray):
        return _unwrap([_from_table_cell(item) for item in cell.ravel(order="F")])
    if isinstance(cell, str):
        return str(cell).rstrip() or None
    return float(cell) if isinstance(cell, int | float | np.number | np.bool_) and cell == cell else None
