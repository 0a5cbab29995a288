import functools
import gc
import os
import subprocess
import sys
import weakref
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxps as ps
from jaxps.engine import environment, memory, store
from jaxps.engine.batching import Capacities
from jaxps.engine.compiled import compiling, programs
from jaxps.engine.compiled.naming import name_of
from jaxps.engine.devices import prepare_once, run_once
from jaxps.engine.run import chunked_map, prepare_map
from jaxps.kernels.linalg import safe_divide
from tests.samples import MODEL, frame

TOP = np.array([1234.5678, 6, 8], np.float32)
posix = pytest.mark.skipif(sys.platform == "win32", reason="owners and modes")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPS_CACHE_DIR", str(tmp_path / "cache"))
    # A program that comes from JAX's own cache is not kept in ours.
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    if jax.config.values["jax_compilation_cache_dir"]:
        pytest.skip("JAX's own cache is on")
    return tmp_path / "cache"


def halve_in_a_new_process(top=TOP):
    programs._programs.clear()
    halves = run_once(safe_divide, 3, top, 2.0)
    assert_array_equal(halves, top / 2)
    assert jax.typeof(halves) == jax.typeof(top)


def test_our_program_is_compiled_once_and_holds_no_data(cache, compiled):
    halve_in_a_new_process()
    halve_in_a_new_process(TOP + 1)
    assert len(compiled) == 1
    (entry,) = cache.iterdir()
    assert TOP[0].tobytes() not in entry.read_bytes()


@pytest.mark.cpu
def test_whatever_could_change_a_program_is_in_its_key(compiled, monkeypatch):
    halve_in_a_new_process()
    halve_in_a_new_process(TOP[:2])
    halve_in_a_new_process(TOP.astype(np.float16))
    with jax.default_matmul_precision("high"):
        halve_in_a_new_process()
    run_once(safe_divide, 10**9, TOP, 2.0)
    assert len(compiled) == 5
    digests = {environment.installation.__wrapped__()}
    for name, value in [
        ("jaxps.process.source.digest", lambda: "edited"),
        ("jaxps.engine.environment._processor", lambda: ["older"]),
        ("jax.__version__", "99"),
    ]:
        monkeypatch.setattr(name, value)
        digests.add(environment.installation.__wrapped__())
    assert len(digests) == 4
    monkeypatch.setattr("jaxps.process.source._AT_IMPORT", {"upgraded.py": (1, 2, 3)})
    halve_in_a_new_process()
    assert len(compiled) == 6


def test_a_user_s_code_has_no_name_and_is_never_stored(cache):
    @dataclass(frozen=True)
    class Mine(ps.Stratify):
        pass

    wrapper = functools.wraps(safe_divide)(lambda top, bottom: top + bottom)
    ours = jax.tree.structure(ps.Estimator(ps.Stratify()))
    assert name_of((safe_divide, ours, ps.Bootstrap())).complete
    assert name_of(ours) != name_of(jax.tree.structure(ps.Estimator(ps.Stratify(), link="probit")))
    theirs = jax.tree.structure(ps.Estimator(Mine()))
    for thing in (wrapper, theirs, functools.partial(safe_divide, TOP)):
        assert not name_of(thing).complete
    assert_array_equal(run_once(wrapper, 3, TOP, 2.0), TOP + 2)
    assert list(cache.glob("*")) == []


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + b"?!" + b[1001:]]
)
def test_a_damaged_entry_is_replaced(cache, compiled, damage):
    halve_in_a_new_process()
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    halve_in_a_new_process()
    halve_in_a_new_process()
    assert len(compiled) == 2


@posix
@pytest.mark.parametrize("fault", ["group", "others", "owner", "entry"])
def test_what_another_could_have_written_is_not_read(cache, monkeypatch, fault):
    store.write("key", b"code")
    assert store.read("key") == b"code"
    assert cache.stat().st_mode & 0o777 == 0o700
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    elif fault == "entry":
        next(cache.iterdir()).chmod(0o666)
    else:
        cache.chmod(0o770 if fault == "group" else 0o707)
    assert store.read("key") is None
    store.write("other key", b"code")
    assert len(list(cache.iterdir())) == 1 + (fault == "entry")


@pytest.mark.parametrize("place", ["off", "0", "", "file/cache"])
def test_without_a_folder_only_time_is_lost(tmp_path, monkeypatch, compiled, place):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPS_CACHE_DIR", place)
    (tmp_path / "file").touch()
    halve_in_a_new_process()
    assert os.listdir() == ["file"]


def test_the_entries_used_longest_ago_make_room(cache, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 2500)
    for age, key in enumerate("ba", 1):
        store.write(key, bytes(1000))
        os.utime(store._path(key), (100 - age, 100 - age))
    (cache / "notes.txt").write_bytes(bytes(5000))
    store.read("a")
    store.write("c", bytes(1000))
    assert [store.read(key) is not None for key in "abc"] == [True, False, True]
    assert (cache / "notes.txt").exists()


def test_a_later_process_pads_to_the_size_that_has_programs():
    assert [Capacities()(size) for size in (5671, 5571, 5000, 4500)] == [6144, 6144, 6144, 4608]


def test_what_this_jax_lacks_is_done_without(cache, compiled, monkeypatch):
    options = {"xla_no_such_option": 1, "xla_backend_optimization_level": "not a number"}
    monkeypatch.setattr(compiling, "_unknown", set())
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert_array_equal(programs.program_for(safe_divide, (TOP, 2.0), options)(TOP, 2.0), TOP / 2)
    assert list(cache.iterdir()) == []


def test_prepared_programs_are_the_ones_that_run(compiled):
    def pick(values, number):
        return values[number]

    prepare_once(safe_divide, 3, TOP, 2.0)
    prepare_map(pick, TOP, 3, lambda: 2, unit="item")
    found = chunked_map(pick, run_once(safe_divide, 3, TOP, 2.0), 3, lambda: 2, unit="item")
    assert_array_equal(found, TOP / 2)
    assert len(compiled) == 2


def test_a_revised_analysis_finds_its_programs(compiled):
    data = frame(n=1500).assign(c=lambda f: np.sin(f.index), e=lambda f: f.a * f.b)

    def newly_compiled(rows, terms, outcome="y", **options):
        before = len(compiled)
        for inference in ("analytic", ps.Bootstrap(20)):
            ps.estimate(rows, f"d ~ {terms}", outcome, inference=inference, **options)
        return len(compiled) - before

    assert newly_compiled(data, "a") == 4, "the sandwich, the counts, the refit and the method"
    assert newly_compiled(data[60:], "a + b + c + e") == 0
    for estimand in ("att", "atc", "ato", "atm"):
        assert newly_compiled(data, "a + b", estimand=estimand, cap=9.0) == 0
    assert newly_compiled(data, "a + b", "y ~ a", method="aipw") == 2
    assert newly_compiled(data[30:], "a + c", "y ~ a + b + c", method="aipw", estimand="att") == 0


@pytest.mark.cpu
def test_a_program_that_is_called_in_a_loop_is_optimised(compiled):
    levels = []
    for _ in range(8):
        assert_array_equal(run_once(safe_divide, 2**20, TOP, 2.0), TOP / 2)
        levels.append([options["xla_backend_optimization_level"] for options in compiled])
    assert levels == [[0]] * 5 + [[0, 1]] * 3


def test_programs_make_room_when_mappings_or_memory_run_short(compiled, monkeypatch):
    def kept(*sizes):
        for size in sizes:
            run_once(safe_divide, 3, np.ones(size, np.float32), 2.0)
        return len(programs._programs)

    monkeypatch.setattr(programs, "_LATEST", 1)
    monkeypatch.setattr(programs, "share_of_mappings", lambda: len(programs._programs) / 7)
    assert kept(*range(1, 7)) == 4
    assert kept(6) == 4
    assert len(compiled) == 6
    monkeypatch.setattr(programs, "how_many_fit", lambda size, _: size < 16 * 1000)
    for value in (1, 2, 3):
        run_once(lambda top, held=np.full(300, value): top.sum() * held, 3, TOP)  # noqa: B008
    assert len(programs._programs) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="/proc")
@pytest.mark.cpu
def test_a_dropped_program_gives_its_mappings_back(compiled):
    halve_in_a_new_process()
    held = memory.share_of_mappings()
    executable = weakref.ref(programs._programs.popitem()[1].compiled.result())
    gc.collect()
    assert executable() is None
    assert 0 < memory.share_of_mappings() < held


@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.transfer_guard("disallow"),
    ],
)
def test_the_caller_s_strict_settings_change_nothing(setting):
    def numbers():
        drawn = ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(50))
        study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 50, 10)
        return [*drawn.confint(interval="bca"), *study.estimates["ipw"]]

    with setting():
        strict = numbers()
    assert strict == numbers()


def test_run_once_composes_with_transformations():
    assert jax.grad(lambda top: run_once(safe_divide, 1, top, 2.0))(jnp.float32(1)) == 0.5


ANALYSIS = f"""
import jax, jaxps as ps
from tests.samples import frame
settings, work = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **about: work.append(
    "compile" in event.rpartition("/")[2] or about.get("fun_name") == "flat"))
result = ps.estimate(frame(), {MODEL!r}, "y", inference=ps.Bootstrap(50))
result.summary()
assert all(jax.config.values[name] == value for name, value in settings.items())
print(any(work), result.effect, result.std_error)
"""


def analyse(**variables):
    """In a process with the compiler's own defaults: (whether it compiled, effect, error)."""
    kept = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", ANALYSIS]
    done = subprocess.run(command, env=kept | variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_a_later_process_neither_traces_nor_compiles():
    first, later = analyse(), analyse()
    assert (first[0], later[0]) == ("True", "False")
    assert first[1:] == later[1:]
    here = ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(50))
    assert list(map(float, later[1:])) == pytest.approx([here.effect, here.std_error], rel=1e-4)


@pytest.mark.slow
def test_a_program_from_the_cache_of_jax_does_not_spoil_ours(tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    expected = analyse(**theirs, JAXPS_CACHE_DIR="off")
    assert analyse(**theirs)[1:] == analyse(**theirs)[1:] == expected[1:]
