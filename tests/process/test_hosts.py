"""Each runs in a process of its own, which is upgraded, forked, or left by its main thread."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxps as ps

STUDY = """
import jaxps as ps
def study(**options):
    found = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 50, 10, **options)
    return found.estimates["ipw"].mean()
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="fork")


def printed(code, folder=None, **variables):
    command = [sys.executable, "-W", "ignore", "-c", STUDY + code]
    settings = {"cwd": folder, "env": os.environ | variables, "timeout": 280}
    done = subprocess.run(command, capture_output=True, text=True, **settings)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


@pytest.fixture
def doubling_release(tmp_path):
    """A copy of the package that doubles every mean, the file that differs, and its true text."""
    copy = tmp_path / "copy" / "jaxps"
    shutil.copytree(Path(ps.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    file = copy / "estimators" / "summaries" / "means.py"
    text = file.read_text("utf-8")
    assert "weighted = totals" in text
    file.write_text(text.replace("weighted = totals", "weighted = 2 * totals"), "utf-8")
    return copy.parent, file, text


@pytest.mark.slow
def test_an_upgrade_under_a_running_process_spoils_no_later_one(doubling_release, tmp_path):
    folder, file, text = doubling_release
    (tmp_path / "new").write_text(text, "utf-8")
    upgrade = f"shutil.copy({str(tmp_path / 'new')!r}, {str(file)!r})"
    cache = {"JAXPS_CACHE_DIR": str(tmp_path / "cache")}
    first = f"import shutil, jaxps.estimators.summaries.means; {upgrade}; print(study())"
    old, new = (float(printed(code, folder, **cache)) for code in (first, "print(study())"))
    assert old == pytest.approx(2 * new)


def test_a_worker_with_another_jaxps_is_refused(doubling_release):
    code = f"""
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
sys.path.insert(0, {str(doubling_release[0])!r})
with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as workers:
    try: study(executor=workers)
    except ps.InputError as error: print(error)
"""
    assert printed(code).startswith("A worker runs another jaxps")


def test_first_uses_from_several_threads():
    code = """
from concurrent.futures import ThreadPoolExecutor
names = "estimate simulate weigh kernels designs Estimator".split()
with ThreadPoolExecutor(6) as threads:
    print(len(list(threads.map(lambda name: getattr(ps, name), names))))
"""
    assert printed(code) == "6"


def test_a_thread_outlives_the_main_one(tmp_path):
    rows = "".join(f"{i % 2},{i % 7},{3 * (i % 2)}\n" for i in range(60))
    (tmp_path / "a.csv").write_text(f"d,x,y\n{rows}")
    code = """
import sys, threading
def work():
    threading.main_thread().join()
    print(round(study(checkpoint="run")))
    from jaxps.cli import main
    sys.argv = "jaxps estimate a.csv --treatment d~x --outcome y --json".split()
    main()
threading.Thread(target=work).start()
"""
    mean, result = printed(code, tmp_path).split("\n", 1)
    assert (mean, json.loads(result)["effect"]) == ("1", pytest.approx(3))


@posix
def test_a_fork_is_refused_only_once_jax_has_started():
    code = """
import multiprocessing
def in_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try: return round(pool.apply_async(study).get(200))
        except ps.JaxpsError as error: return "spawn" in str(error)
ps.simulate
print(in_child(), round(study()), in_child())
"""
    assert printed(code) == "1 1 True"
