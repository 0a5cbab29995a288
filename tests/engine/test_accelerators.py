"""What a GPU needs, checked without one: programs that export for CUDA, and chunks that fit."""

import re
import threading
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.engine import batching, devices, workers
from jaxps.engine.compiled import compiling, programs
from jaxps.engine.run import chunked_map
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.method import OwnVariance
from jaxps.estimators.methods import METHODS
from jaxps.estimators.nuisances.fits import FITS
from jaxps.estimators.validation import against_analytic
from jaxps.inference.draws import bootstrap, schemes
from jaxps.simulation.grid import families_of
from jaxps.simulation.planning import Request, plan
from tests.engine.test_engine import resampler
from tests.samples import MODEL, arrays, frame, good_overlap

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
HOST = r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)"
SLOW = pytest.mark.slow


def pretend(monkeypatch, memory):
    monkeypatch.setenv("JAXPS_CACHE_DIR", "off")
    monkeypatch.setattr(batching, "_accelerator_bytes", memory)
    monkeypatch.setattr(programs, "_programs", OrderedDict())


def assert_fit_for_cuda(function, *args):
    """Return the number of its matrix products."""
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module()
    assert not re.search(HOST, text)
    assert jax.enable_x64.value or "xf64>" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return len(products)


@pytest.fixture
def exported(monkeypatch):
    """With an accelerator's shapes, export every program that runs; list their products."""
    products, start = [], programs._started

    def checked(function, tree, inputs, options, entry):
        products.append(assert_fit_for_cuda(function, *tree.unflatten(inputs)))
        return start(function, tree, inputs, compiling.options_for(1), entry)

    pretend(monkeypatch, lambda: 2**30)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(programs, "_started", checked)
    return products


OPTIONS = {
    **{kind.name: {"method": kind.name} for kind in METHODS.values()},
    **{fit: {"fit": fit} for fit in FITS if fit != "mle"},
    "lasso": {"fit": "lasso"},
    "mse": {"link": "probit", "shrink": "mse", "trim": "minmax"},
    "cv": {"method": "aipw", "shrink": "cv", "outcome_link": "logit"},
    "crump": {"trim": "crump", "shrink": "fixed", "estimand": "atm"},
    "density": {"method": ps.Ridge("gaussian", density_trim=0.05), "estimand": "att"},
    "adjusted": {"method": ps.Nearest(distance="mahalanobis", bias_adjust=True)},
    "greedy": {"method": ps.Pairs(k=2, distance="mahalanobis", caliper_sd=0.5)},
}


# Each option has one precision as a traced program, and the other in an analysis.
IN_FLOAT64 = {name: bool(number % 2) for number, name in enumerate(OPTIONS)}


@pytest.mark.parametrize(
    "name", [n if n == "aipw" else pytest.param(n, marks=SLOW) for n in OPTIONS]
)
def test_traced_programs_export_for_cuda(name, exported, monkeypatch):
    def export_alone(function, tree, inputs, options, entry):
        flat = jax.eval_shape(lambda leaves: function(*tree.unflatten(leaves)), inputs)
        exported.append(assert_fit_for_cuda(function, *tree.unflatten(inputs)))
        return programs.Program(flat, Future())

    monkeypatch.setattr(programs, "_started", export_alone)
    estimator, x64 = ps.Estimator(**OPTIONS[name]), IN_FLOAT64[name]
    inference = None if against_analytic(pipeline_of(estimator)) else "auto"
    with jax.enable_x64(x64):
        (family,) = families_of(ps.designs.KitagawaMuris(), [{"n": 600, "gamma": 1.0}])
        job = plan(family, Request({name: estimator}, 0, inference, 0.9)).experiment.job(8)
        for program in devices.chunk_program(job, 4)._programs:
            program()
        assert len(exported) == 4 + job.args[-1].has_own_draws
        if not isinstance(estimator.method, OwnVariance):
            args = jax.eval_shape(resampler, estimator, arrays(n=600)), schemes.key_words(0)
            loop, numbers = partial(devices.chunk_loop, bootstrap.one_draw), np.zeros((2, 4), "i4")
            assert assert_fit_for_cuda(loop, args, numbers, 2)


# The first runs in NumPy. The others are the programs of "density" around another smoother.
WITHOUT_OWN_PROGRAMS = {"adjusted", "kernel", "local_linear", "ridge"}


@SLOW
@pytest.mark.parametrize("name", [name for name in OPTIONS if name not in WITHOUT_OWN_PROGRAMS])
def test_the_programs_of_an_analysis_export_for_cuda(exported, name):
    dtype = "float32" if IN_FLOAT64[name] else "float64"
    data, options = frame().assign(y=lambda f: 1.0 * (f.y > 2)), OPTIONS[name]
    drawn = not isinstance(ps.Estimator(**options).method, OwnVariance)
    inference = ps.Bootstrap(8, interval="bca") if drawn else "auto"
    result = ps.estimate(data, MODEL, "y ~ a", inference=inference, dtype=dtype, **options)
    assert np.isfinite(result.confint()).all()
    assert exported


@SLOW
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_other_schemes_and_several_arms_export_for_cuda(exported, dtype):
    data = frame().assign(g=np.arange(300) % 20, arm=lambda f: f.d + (f.index % 3 == 0))
    for options in (
        {"cluster": "g"},
        {"inference": ps.Bootstrap(8, "bayesian")},
        {"inference": ps.Bootstrap(8, "generalized")},
    ):
        ps.estimate(data, MODEL, "y ~ a", method="wls", dtype=dtype, **options)
    before = len(exported)
    for inference in ("analytic", ps.Bootstrap(8)):
        ps.contrast(data, "arm ~ a + b", "y", reference=0, inference=inference, dtype=dtype)
    assert len(exported) > before > 0


def test_optimal_pairs_call_the_host():
    program = jax.jit(ps.Estimator(ps.Pairs(order="optimal")).__call__).lower(arrays())
    assert re.search(HOST, program.as_text())


def bootstrapped(**options):
    data, inference = frame(n=1500), ps.Bootstrap(300)
    return ps.estimate(data, MODEL, "y ~ a", method="aipw", inference=inference, **options).draws


def test_draws_in_blocks_suit_an_accelerator(request):
    expected = bootstrapped()
    products = request.getfixturevalue("exported")
    assert_allclose(bootstrapped(), expected, atol=1e-4 * expected.std())
    assert [count > 0 for count in products] == [False, True, True]


def test_an_accelerator_s_memory_and_the_count_set_the_chunk(monkeypatch):
    rule, sizes = partial(batching.chunk_size, 10**5), []
    for memory, count, cards in [(2**30, 999, 1), (2**33, 999, 1), (2**33, 99, 1), (2**33, 99, 4)]:
        pretend(monkeypatch, lambda memory=memory: memory)
        monkeypatch.setattr(jax, "local_device_count", lambda cards=cards: cards)
        sizes.append(batching.chunk_here(rule, count))
    assert sizes == [128, 1024, 128, 32]
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    assert batching.chunk_here(lambda: 2**14, 10_000) == 2048
    assert batching.chunk_size(10**10, least=16) == 1


def on_workers_only():
    return None if threading.current_thread() is threading.main_thread() else 2**32


def test_a_worker_sizes_its_own_chunks_and_gets_tasks_to_fill_them(monkeypatch):
    tasks, timed = [], workers.timed
    pretend(monkeypatch, on_workers_only)
    monkeypatch.setattr(workers, "timed", lambda *a: tasks.append(len(a[1])) or timed(*a))
    with ThreadPoolExecutor(1) as pool:
        rule = partial(batching.chunk_size, 2**14)
        found = chunked_map(lambda _, i: i, None, 8196, rule, unit="item", executor=pool)
    assert found.tolist() == list(range(8196))
    assert tasks[0] == 4
    assert {size % 4096 for size in tasks[1:]} == {0}


def test_a_worker_walks_the_rows_in_its_own_blocks(monkeypatch):
    expected = bootstrapped()
    pretend(monkeypatch, on_workers_only)
    with ThreadPoolExecutor(1) as pool:
        assert_allclose(bootstrapped(executor=pool), expected, atol=1e-4 * expected.std())


def test_a_worker_with_an_accelerator_takes_a_function_from_a_caller_without_one(monkeypatch):
    def study(**options):
        mean = {"mean": lambda s: s.weights @ s.y / s.weights.sum()}
        return ps.simulate(good_overlap, mean, 300, 2, inference=ps.Bootstrap(300), **options)

    expected = study().std_errors["mean"]
    pretend(monkeypatch, on_workers_only)
    with ThreadPoolExecutor(1) as pool:
        assert_allclose(study(executor=pool).std_errors["mean"], expected)


def test_a_users_products_have_full_precision(exported):
    def product(s):
        return s.weights @ (s.x @ ps.kernels.fit_logit(s.x, s.d, s.weights).coef)

    ps.resample(product, arrays(), jax.random.key(0), 4)
    assert sum(exported) > 2


def test_a_hard_draw_brings_few_counts_to_the_host(monkeypatch):
    widths, program = [], devices.chunk_program
    pretend(monkeypatch, lambda: 2**30)
    monkeypatch.setattr(
        devices, "chunk_program", lambda job, n: widths.append(n) or program(job, n)
    )
    ps.estimate(frame(), MODEL, "y", fit="firth", inference=ps.Bootstrap(40))
    assert widths == [4]


def test_long_sums_of_products_in_a_users_function_are_right():
    rng = np.random.default_rng(0)
    x, turn = rng.normal(size=(16385, 3)), rng.normal(size=(3, 3))

    def squares(s):
        return ((turn @ s.x.T) ** 2).sum(0) @ s.weights

    with jax.enable_x64(True):
        found = ps.infer(squares, ps.Sample(x), None).estimate
    assert float(found) == pytest.approx(((x @ turn.T) ** 2).sum())
