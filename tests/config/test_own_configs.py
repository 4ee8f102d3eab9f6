"""Which config a name means when the user's conf/ has it too."""

import shutil
from pathlib import Path

from saad_dl.cli import train
from saad_dl.config.compose import compose_settings

EXAMPLE = Path(__file__).parents[2] / "examples" / "eegnet"


def test_a_users_config_wins_over_a_later_one_of_ours_but_not_over_a_first_released_one(command, tmp_path):
    assert compose_settings(["model=eegnet"])["model"]["_target_"] == "saad_dl.models.EEGNet"
    shutil.copytree(EXAMPLE / "conf", tmp_path / "conf")
    for name in ("model/cnn", "train"):
        (tmp_path / "conf" / f"{name}.yaml").write_text("_target_: mine.Other\n")
    settings = compose_settings(["model=eegnet"])
    assert settings["model"]["_target_"] == "eegnet.EEGNet" and settings["trainer"]["max_epochs"] == 50
    assert compose_settings(["model=cnn"])["model"]["_target_"] == "saad_dl.models.CNN"
    assert "_target_: eegnet.EEGNet" in command(train, "model=eegnet", "--cfg", "job")[1]
