import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.engine import devices
from jaxps.engine.devices import Stage, staged
from jaxps.engine.run import chunked_map
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.pipeline import SharedSolutions
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import as_arrays
from jaxps.inference.draws import bootstrap, schemes
from jaxps.kernels.fitting import design
from tests.samples import MODEL, arrays, frame, good_overlap


def workloads(executor=None):
    """Counts that divide evenly by nothing."""
    result = ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(1003), executor=executor)
    ipw, grid = {"ipw": ps.Estimator()}, {"kappa": [0.5, 1, 9]}
    simulation = ps.simulate(good_overlap, ipw, 100, 2003, executor=executor)
    study = ps.simulate(ps.designs.Pohlmeier(), ipw, [30, 31], 101, executor=executor, grid=grid)
    return np.r_[result.draws, simulation.estimates["ipw"], study.estimates["ipw"].ravel()]


def resampler(estimator, sample):
    bundle = Bundle.of([pipeline_of(estimator)])
    fits = SharedSolutions(bundle.groups, prepare(bundle.groups, as_arrays(sample)))
    return bootstrap.resampler(bundle, fits, "ordinary", True)


@pytest.mark.usefixtures("x64")
def test_results_do_not_depend_on_the_chunk():
    args = (jax.jit(resampler)(ps.Estimator(), arrays()), schemes.key_words(1))
    draws = partial(chunked_map, bootstrap.one_draw, args, 101, unit="draw")
    assert_allclose(draws(lambda: 1).values, draws(lambda: 64).values, rtol=1e-10)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_blocks_of_rows_give_the_same_draws(monkeypatch):
    def draws():
        traced = jax.jit(lambda s: ps.resample(ps.Estimator("wls"), s, jax.random.key(0), 5))
        return traced(arrays(n=1001)).value

    expected = draws()
    monkeypatch.setattr(design, "_TABLE_ENTRIES", 0)
    monkeypatch.setattr(design, "_BLOCK_ROWS", 64)
    assert_allclose(draws(), expected, rtol=1e-8)


def test_stages_pass_their_results_on_for_chosen_numbers():
    def scaled(factor, numbers):
        return factor * numbers

    stages = [Stage(scaled, 3, (0,)), Stage(lambda _, a, b: a + b, None, (0, 1))]
    chosen = np.array([7, 2, 90], np.int32)
    found = chunked_map(*staged(stages, 2), 100, lambda: 2, unit="item", numbers=chosen)
    assert np.array(found).tolist() == [[21, 6, 270], [28, 8, 360]]


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_chunk(monkeypatch, error):
    widths, call = [], devices.Runner._call

    def scarce(self, numbers, chunk):
        widths.append(chunk)
        if chunk > 8:
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, numbers, chunk)

    monkeypatch.setattr(devices.Runner, "_call", scarce)
    squares = chunked_map(lambda _, i: i * i, None, 1000, lambda: 64, unit="item")
    assert squares.tolist() == [i * i for i in range(1000)]
    assert set(widths) == {64, 32, 16, 8}


@pytest.mark.slow
@pytest.mark.cpu
def test_four_devices_equal_one(tmp_path):
    script = f"""
import jax, numpy
from tests.engine.test_engine import workloads
assert jax.local_device_count() == 4
with jax.set_mesh(jax.make_mesh((2, 2), ("the", "caller's"))):
    numpy.save({str(tmp_path / "four.npy")!r}, workloads())
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    )
    assert_allclose(np.load(tmp_path / "four.npy"), workloads(), rtol=1e-10)
