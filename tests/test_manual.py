"""The manual's examples, the notebooks and the install commands all run."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxps as ps
from tests.samples import MODEL, frame

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    """Fenced code. A word after the language, as in "sh cluster", marks what is not run."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*ps.__all__, *ps.kernels.__all__, *ps.designs.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", reference)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "sh")], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, lalonde):
    lalonde.to_csv(tmp_path / "lalonde.csv", index=False)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path)}}
    subprocess.run([sys.executable, "-c", "\n".join(blocks(page, "python"))], check=True, **options)
    subprocess.run(["sh", "-ec", "\n".join(blocks(page, "sh"))], check=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_the_notebooks_run(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs(source, tmp_path):
    def run(*command, check=True):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    run(sys.executable, "-m", "venv", "clean")
    pip, jaxps = (tmp_path / "clean" / "bin" / name for name in ("pip", "jaxps"))
    # Older versions of pip need a host in the URL.
    url = "git+" + ROOT.as_uri().replace("file://", "file://localhost")
    if source == "wheel":
        run(pip, "wheel", "--no-deps", ROOT)
        url = next(tmp_path.glob("jaxps-*.whl")).as_uri()
    run(pip, "install", f"jaxps[examples] @ {url}")
    assert "1,315" in run(jaxps, "demo", "--draws", "20").stdout
    frame().to_csv(tmp_path / "data.csv", index=False)
    command = [jaxps, "estimate", "data.csv", "--treatment", MODEL, "--outcome", "y"]
    effect = json.loads(run(*command, "--json").stdout)["effect"]
    assert effect == pytest.approx(ps.estimate(frame(), MODEL, "y").effect)
    (tmp_path / "data.sav").write_bytes(b"$FL2")
    command[2] = "data.sav"
    assert 'pip install ".[io]"' in run(*command, check=False).stderr
