import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial

import jaxps as ps
from jaxps.engine import memory
from jaxps.engine.devices import Job, Runner
from jaxps.engine.run import chunked_map
from tests.samples import MODEL, arrays, frame
from tests.simulation.trials import difference, estimates, trial


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)


def resample(key):
    return ps.resample(ps.Estimator(), arrays(), key, 10**9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: estimates(Partial(trial, 0.0), reps=2 * 10**9),
            r"2,000,000,000 reps would need 38.0 GB of memory, and there is 1.0 GB. At most 52,631",
        ),
        (
            lambda: ps.simulate(Partial(trial, 0.0), {"e": difference}, 10**9, 2),
            "n=1,000,000,000 rows would need 64.0 GB",
        ),
        (
            lambda: estimates(Partial(trial, 0.0), lambda s: jnp.tile(s.y, 1000), 10**4),
            "10,000 reps would need 3.6 GB",
        ),
        (
            lambda: estimates(Partial(trial, 0.0), inference=ps.Bootstrap(10**9)),
            "1,000,000,000 draws would need",
        ),
        (
            lambda: ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(10**9)),
            "1,000,000,000 draws would need 75.0 GB",
        ),
        (lambda: resample(jax.random.key(0)), "1,000,000,000 draws would need"),
        (lambda: jax.jit(resample)(jax.random.key(0)), "1,000,000,000 draws would need"),
    ],
    ids=["reps", "n", "wide", "nested", "estimate", "resample", "traced"],
)
def test_what_cannot_fit_is_refused_with_the_figure(call, words):
    with pytest.raises(ps.InputError, match=words):
        call()


def median_of_many(size):
    return lambda _, number: jnp.sort(jnp.sin(jnp.arange(size) + number))[size // 2]


@pytest.mark.cpu
def test_large_items_run_fewer_at_a_time_or_not_at_all():
    runner = Runner(Job(median_of_many(10**8), None, 4, lambda: 4, False))
    assert runner.calls_that_fit(8) * runner._chunk in (1, 2)
    with pytest.raises(ps.InputError, match="One draw or replication would need"):
        chunked_map(median_of_many(10**9), None, 2, lambda: 1, unit="rep")


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA")
def test_the_limit_is_the_process_s_own():
    script = """
import resource
from jaxps.engine.memory import memory_limit
limit = memory_limit() // 2
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
assert memory_limit() == limit > 10**8
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_study_whose_terms_would_not_fit_keeps_its_effects(monkeypatch):
    def check(needed, *words):
        if needed > 10**5:
            raise ps.InputError("Too large.")

    monkeypatch.setattr("jaxps.simulation.runner.check_memory", check)
    with pytest.warns(ps.JaxpsWarning, match="Only the effects"):
        study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 50, 2000)
    assert set(study.to_frame().term) == {"effect"}
