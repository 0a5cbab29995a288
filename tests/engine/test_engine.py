import os
import re
import subprocess
import sys
from collections import OrderedDict
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.engine import batching, devices, programs
from jaxps.engine.devices import Stage, staged
from jaxps.engine.run import chunked_map
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.method import OwnVariance
from jaxps.estimators.methods import METHODS
from jaxps.estimators.pipeline import ScoreFits, prepare
from jaxps.estimators.sample import as_arrays
from jaxps.estimators.validation import has_analytic_errors
from jaxps.inference import bootstrap, schemes
from jaxps.kernels.fitting import design
from jaxps.simulation.replication import Experiment, replicate
from tests.samples import MODEL, arrays, frame, good_overlap


def workloads(executor=None):
    """Counts that divide evenly by nothing."""
    result = ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(1003), executor=executor)
    simulation = ps.simulate(good_overlap, {"ipw": ps.Estimator()}, 100, 2003, executor=executor)
    return np.append(result.draws, simulation.estimates["ipw"])


def resampler(estimator, sample):
    bundle = Bundle.of([pipeline_of(estimator)])
    fits = ScoreFits(bundle.groups, prepare(bundle.groups, as_arrays(sample)))
    return bootstrap.resampler(bundle, fits, "ordinary", True)


@pytest.mark.usefixtures("x64")
def test_results_do_not_depend_on_the_chunk():
    args = (jax.jit(resampler)(ps.Estimator(), arrays()), schemes.key_words(1))
    one, many = (chunked_map(bootstrap.one_draw, args, 101, c, unit="draw").values for c in (1, 64))
    assert_allclose(one, many, rtol=1e-10)


@pytest.mark.usefixtures("x64")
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
    found = chunked_map(*staged(stages, 2), 3, 2, unit="item", numbers=chosen)
    assert np.array(found).tolist() == [[21, 6, 270], [28, 8, 360]]


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    widths, call = [], devices.Runner._call

    def scarce(self, numbers, chunk):
        widths.append(chunk)
        if chunk > 8:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, numbers, chunk)

    monkeypatch.setattr(devices.Runner, "_call", scarce)
    squares = chunked_map(lambda _, i: i * i, None, 1000, 64, unit="item")
    assert squares.tolist() == [i * i for i in range(1000)]
    assert set(widths) == {64, 32, 16, 8}


def test_an_accelerator_s_memory_sets_the_chunk(monkeypatch):
    sizes = []
    for memory in (2**30, 2**33):
        monkeypatch.setattr(batching, "_accelerator_bytes", lambda memory=memory: memory)
        sizes.append(batching.chunk_size(10**5))
    assert sizes == [128, 1024]
    assert batching.chunk_size(10**10, least=16) == 1


@pytest.mark.slow
def test_four_devices_equal_one(tmp_path):
    script = f"""
import jax, numpy
from tests.engine.test_engine import workloads
assert jax.local_device_count() == 4
numpy.save({str(tmp_path / "four.npy")!r}, workloads())
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    )
    assert_allclose(np.load(tmp_path / "four.npy"), workloads(), rtol=1e-10)


ESTIMATORS = [ps.Estimator(name) for name in METHODS] + [
    ps.Estimator(link="probit", shrink="mse", trim="minmax"),
    ps.Estimator("aipw", shrink="cv", outcome_link="logit"),
    ps.Estimator(ps.Ridge("gaussian", density_trim=0.05), "att"),
]


def assert_fit_for_cuda(function, *args):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return len(products)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: e.method.name)
def test_programs_export_for_cuda(estimator):
    words, numbers = schemes.key_words(0), np.zeros((2, 4), np.int32)
    inference = "analytic" if has_analytic_errors(estimator.method) else None
    bundle = Bundle.of([pipeline_of(estimator)])
    experiment = Experiment(
        ps.designs.KitagawaMuris(), bundle, (), words, words, 0.9, 600, inference
    )
    items = [(replicate, experiment)]
    if not isinstance(estimator.method, OwnVariance):
        job = jax.eval_shape(resampler, estimator, arrays(n=600))
        items.append((bootstrap.one_draw, (job, words)))
    for item, args in items:
        assert assert_fit_for_cuda(partial(devices.chunk_loop, item), args, numbers, 2)


@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
def test_draws_in_blocks_suit_an_accelerator(monkeypatch):
    """With an accelerator's shapes, a bootstrap is one batch whose programs export for CUDA."""
    data, inference = frame(n=1500), ps.Bootstrap(300)

    def draws():
        return ps.estimate(data, MODEL, "y ~ a", method="aipw", inference=inference).draws

    expected, products, find = draws(), [], devices.program_for
    monkeypatch.setattr(batching, "_accelerator_bytes", lambda: 2**30)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(programs, "_programs", OrderedDict())

    def checked(function, args, options):
        assert jax.tree.leaves(args[1])[0].shape[0] == 512
        products.append(assert_fit_for_cuda(function, *args))
        return find(function, args, options)

    monkeypatch.setattr(devices, "program_for", checked)
    assert_allclose(draws(), expected, atol=1e-4 * expected.std())
    assert [count > 0 for count in products] == [False, True, True]
