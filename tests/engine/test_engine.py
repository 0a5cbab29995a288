import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.engine import batching, devices
from jaxps.engine.run import chunked_map
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import METHODS
from jaxps.estimators.sample import as_arrays
from jaxps.inference import bootstrap
from jaxps.kernels.fitting import design
from jaxps.simulation.replication import Experiment, replicate
from tests.samples import MODEL, arrays, frame, good_overlap


def workloads(executor=None):
    """Counts that divide evenly by nothing."""
    result = ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(1003), executor=executor)
    simulation = ps.simulate(good_overlap, {"ipw": ps.Estimator()}, 100, 2003, executor=executor)
    return np.append(result.draws, simulation.estimates["ipw"])


def resampler(estimator, sample, scheme="ordinary"):
    return partial(bootstrap.set_up, scheme=scheme), (Bundle.of([estimator]), sample, None, True)


@pytest.mark.usefixtures("x64")
def test_results_do_not_depend_on_the_chunk():
    set_up, arguments = resampler(ps.Estimator(), as_arrays(arrays()))
    args = (set_up(*arguments), bootstrap.key_words(1))
    one, many = (chunked_map(bootstrap.one_draw, args, 101, c, unit="draw").value for c in (1, 64))
    assert_allclose(one, many, rtol=1e-10)


@pytest.mark.usefixtures("x64")
def test_blocks_of_rows_give_the_same_draws(monkeypatch):
    sample = arrays(n=1001)
    expected = ps.resample(ps.Estimator("wls"), sample, jax.random.key(0), 5).value
    monkeypatch.setattr(design, "_TABLE_ENTRIES", 0)
    monkeypatch.setattr(design, "_BLOCK_ROWS", 64)
    # One weightless row more, so that the programs are traced anew.
    padded = jax.tree.map(lambda a: np.concatenate([a, 0 * a[:1]]), sample)
    assert_allclose(
        ps.resample(ps.Estimator("wls"), padded, jax.random.key(0), 5).value, expected, rtol=1e-8
    )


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


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: e.method.name)
def test_programs_export_for_cuda(estimator):
    words, numbers = bootstrap.key_words(0), jax.numpy.zeros((2, 4), np.int32)
    inference = None if estimator.method.refuse_analytic() else "analytic"
    programs = [
        (
            replicate,
            Experiment(
                ps.designs.KitagawaMuris(),
                Bundle.of([estimator]),
                (),
                words,
                words,
                0.9,
                600,
                inference,
            ),
        )
    ]
    if not estimator.method.refuse_bootstrap():
        set_up, arguments = resampler(estimator, as_arrays(arrays(n=600)))
        programs.append((bootstrap.one_draw, (jax.eval_shape(set_up, *arguments), words)))
    for item, args in programs:
        leaves, tree = jax.tree.flatten(args)

        def loop(leaves, item=item, tree=tree):
            return jax.tree.leaves(devices.chunk_loop(item, tree.unflatten(leaves), numbers, 2))

        text = jax.export.export(jax.jit(loop), platforms=["cuda"])(leaves).mlir_module()
        assert not re.search(
            r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text
        )
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
