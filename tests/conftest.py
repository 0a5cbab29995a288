import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

from jaxps import datasets

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="module")
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def lalonde():
    return datasets.lalonde()


@pytest.fixture(scope="session")
def reference_dir():
    if "JAXPS_REFERENCE_DIR" not in os.environ:
        pytest.skip("JAXPS_REFERENCE_DIR does not name the folder with the reference data")
    return Path(os.environ["JAXPS_REFERENCE_DIR"])


@pytest.fixture(scope="session")
def nels(reference_dir):
    return pd.read_csv(reference_dir / "nels.csv")
