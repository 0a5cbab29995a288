"""The lowest versions that pyproject.toml declares do work."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def oldest_python():
    if PROJECT["requires-python"] == ">={}.{}".format(*sys.version_info):
        return sys.executable
    if "JAXPS_OLDEST_PYTHON" not in os.environ:
        pytest.skip("JAXPS_OLDEST_PYTHON does not name the oldest supported Python")
    return os.environ["JAXPS_OLDEST_PYTHON"]


@pytest.mark.slow
def test_the_demo_runs_on_the_lowest_declared_versions(tmp_path):
    def run(*command, code=0):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == code, done.stderr
        return done

    declared = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["examples"]
    lowest = [line.replace(">=", "==") for line in declared if re.fullmatch(r"\S+>=[\d.]+", line)]
    assert len(lowest) > 10
    run(oldest_python(), "-m", "venv", "lowest")
    pip, jaxps = (tmp_path / "lowest" / "bin" / name for name in ("pip", "jaxps"))
    run(pip, "install", "--no-compile", "--prefer-binary", ROOT, *lowest)
    assert "1,315" in run(jaxps, "demo", "--draws", "20").stdout
    # Some pairs of Typer and Click let a required option be left out.
    (tmp_path / "data.csv").write_text("d,y\n0,1\n1,2\n")
    assert "--treatment" in run(jaxps, "estimate", "data.csv", "--outcome", "y", code=2).stderr
