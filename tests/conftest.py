import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["MPLBACKEND"] = "agg"

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep tests out of the user's cache."""
    os.environ["SAAD_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings."""
    folder = os.environ.get("SAAD_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SAAD_TEST_DATA does not name a folder of real recordings")
    return Path(folder).resolve()
