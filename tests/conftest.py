import os
import tempfile
from collections import OrderedDict
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

from jaxps import datasets
from jaxps.engine.compiled import compiling, programs

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "agg"


def pytest_addoption(parser):
    parser.addoption("--optimized", action="store_true", help="compile as a user's process does")


def pytest_configure(config):
    """Compile little, and once. Workers and subprocesses inherit the environment."""
    if hasattr(config, "workerinput"):
        return
    folder = tempfile.TemporaryDirectory(prefix="jaxps-tests-")
    config.add_cleanup(folder.cleanup)
    os.environ["JAXPS_CACHE_DIR"] = folder.name
    # Tests spend their time compiling, and so share programs that are compiled with little effort.
    # The simulations spend it running.
    if config.option.markexpr != "coverage" and not config.getoption("optimized"):
        flags = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
        if jax.__version__.startswith("0.10."):  # Later versions stop at this flag.
            flags.insert(0, "--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    # Neighbouring tests share programs, and this way they also share a worker.
    if config.getoption("dist", "no") == "load":
        config.option.dist = "worksteal"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("it is about a CPU's memory, programs or compiler")


@pytest.fixture(scope="module")
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compiled(monkeypatch):
    """The options of each program that is compiled from now on, with none in memory at first."""
    calls, compile_with = [], compiling.compile_with

    def record(lowered, options):
        calls.append(options)
        return compile_with(lowered, options)

    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(compiling, "compile_with", record)
    return calls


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
