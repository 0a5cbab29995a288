"""The manual's examples, the notebooks and the install commands all run."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import typer
from nbclient import NotebookClient

import jaxps as ps
from jaxps.cli.commands import app
from tests.samples import MODEL, frame

ROOT = Path(__file__).parent.parent
GUIDES = sorted((ROOT / "docs").glob("*.md"))
GENERATED = sorted((ROOT / "docs" / "api").glob("*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *GUIDES, *GENERATED]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    """Fenced code. Blocks of "python" and "sh" are run, and those of "console" and "bash" are not.

    A "text" block is output, which the page's examples must print.
    """
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*ps.__all__, *ps.kernels.__all__, *ps.designs.__all__, *ps.datasets.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", reference)] == []


def test_every_public_name_has_one_generated_entry():
    modules = ("kernels", "designs", "datasets")
    names = {f"{module}.{name}" for module in modules for name in getattr(ps, module).__all__}
    names = (names | set(ps.__all__)) - {*modules, "kernels.Status"}
    pages = "".join(page.read_text("utf-8") for page in GENERATED)
    assert sorted(re.findall(r"^::: jaxps\.(\S+)", pages, re.M)) == sorted(names)


def test_the_tutorials_paragraph_quotes_its_own_output():
    tutorial = ROOT / "docs" / "tutorial.md"
    paragraph = " ".join(re.findall(r"^> (.*)", tutorial.read_text("utf-8"), re.M))
    number = r"\d+(?:[,.]\d+)?"
    printed = re.findall(number, " ".join(blocks(tutorial, "text")).replace(".0\n", "\n"))
    assert set(re.findall(number, paragraph)) - set(printed) == {"1978", "2012"}


def test_the_version_is_the_same_everywhere():
    assert f'version = "{ps.__version__}"' in (ROOT / "pyproject.toml").read_text("utf-8")
    assert f"\nversion: {ps.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {ps.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_contents_list_every_other_page():
    contents = (ROOT / "docs" / "contents.md").read_text("utf-8")
    assert [page.name for page in GUIDES if f"({page.name})" not in contents] == ["contents.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_a_check(page):
    """What needs a cluster or a new environment cannot run here, but its flags must exist."""
    fences = re.findall(r"^ *```(.*)", page.read_text("utf-8"), re.M)
    assert set(fences[::2]) <= {"python", "sh", "text", "console", "bash"}
    commands = typer.main.get_command(app).commands
    script = "\n".join(blocks(page, "console") + blocks(page, "bash")).replace("\\\n", "")
    for name, arguments in re.findall(r"\bjaxps (\w+)(.*)", script):
        commands[name].make_context(name, shlex.split(arguments))


@pytest.fixture(scope="session")
def environment():
    """With this Python's `jaxps` and kernel first on the path, and compiling as for a user."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "XLA_FLAGS": ""}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "sh")], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, environment):
    printed = ""
    for language, command in (("python", [sys.executable, "-c"]), ("sh", ["sh", "-ec"])):
        script = "\n".join(blocks(page, language))
        done = subprocess.run(
            [*command, script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    assert [shown for shown in blocks(page, "text") if shown not in printed] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_the_notebooks_can_be_read_without_running(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any(cell.outputs for cell in cells)
    assert path.stat().st_size < 150_000


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_the_notebooks_run(path, tmp_path, environment):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute(env=environment)
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.slow
def test_a_clean_install_runs(tmp_path):
    def run(*command, check=True):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert not check or done.returncode == 0, done.stderr
        return done

    run(sys.executable, "-m", "venv", "clean")
    pip, jaxps = (tmp_path / "clean" / "bin" / name for name in ("pip", "jaxps"))
    # Older versions of pip need a host in the URL.
    url = "git+" + ROOT.as_uri().replace("file://", "file://localhost")
    if (ROOT / ".git").exists():
        run(pip, "install", "--no-deps", url)
        run(jaxps.with_name("python"), "-c", "import jaxps")
        run(pip, "uninstall", "--yes", "jaxps")
    run(pip, "wheel", "--no-deps", ROOT)
    run(pip, "install", f"jaxps[examples] @ {next(tmp_path.glob('jaxps-*.whl')).as_uri()}")
    assert "1,315" in run(jaxps, "demo", "--draws", "20").stdout
    frame().to_csv(tmp_path / "data.csv", index=False)
    command = [jaxps, "estimate", "data.csv", "--treatment", MODEL, "--outcome", "y"]
    found = json.loads(run(*command, "--draws", "20", "--json", "--report", "report.html").stdout)
    assert "What was done" in (tmp_path / "report.html").read_text("utf-8")
    result = ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(20))
    assert [found["effect"], found["std_error"]] == pytest.approx([result.effect, result.std_error])
    (tmp_path / "data.sav").write_bytes(b"$FL2")
    command[2] = "data.sav"
    assert 'pip install ".[io]"' in run(*command, check=False).stderr
