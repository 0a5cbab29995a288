import concurrent.futures as futures
import dataclasses
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxps as ps
from jaxps.engine import executors, workers
from jaxps.engine.run import chunked_map
from jaxps.simulation.studies.catalog import replicate_study
from tests.engine.test_engine import workloads
from tests.samples import good_overlap
from tests.simulation import trials
from tests.simulation.trials import estimates, trial

IN_PROCESS = {"processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}


@pytest.fixture(scope="module")
def process():
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.slow
def test_executors_equal_the_local_run(process):
    expected = workloads()
    with futures.ThreadPoolExecutor(3) as threads:
        assert_allclose(workloads(threads), expected, rtol=1e-10)
    assert_allclose(workloads(process), expected, rtol=1e-10)
    forking = futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ps.InputError, match="spawn"):
        workloads(forking)


def test_a_worker_keeps_each_array_s_precision(process):
    with jax.enable_x64(True):
        times = jnp.asarray(1.7e9 + np.arange(20.0))
    tenth = jnp.asarray(0.1)

    def design(key, n):
        return trial(times - 1.7e9 + tenth * tenth, key, n)

    assert estimates(design).mean() == pytest.approx(4.51, abs=0.05)
    assert_array_equal(estimates(design, executor=process), estimates(design))


def test_keys_and_classes_that_were_registered_here_reach_a_worker(process):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Trial:
        effect: float
        key: jax.Array
        steps: int = dataclasses.field(metadata={"static": True})

        def __call__(self, _, n):
            effect = self.steps * jax.tree.leaves(self)[0] + jax.random.normal(fixed)
            return trial(effect, self.key, n)

    fixed = jax.random.key(1, impl="rbg")
    design = Trial(2.0, jax.random.key(2), 3)
    assert_array_equal(estimates(design, executor=process), estimates(design))


def test_each_way_to_register_a_class_reaches_a_worker(process):
    @partial(
        jax.tree_util.register_dataclass, data_fields=["b"], meta_fields=["a"], drop_fields=["c"]
    )
    @dataclasses.dataclass(frozen=True, slots=True)
    class Fields:
        a: int
        b: float
        c: float = 100.0

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Empty:
        pass

    @jax.tree_util.register_static
    class Static:
        pass

    @jax.tree_util.register_pytree_node_class
    class Methods:
        def __init__(self, value):
            self.value = value

        def tree_flatten(self):
            return (self.value,), None

        @classmethod
        def tree_unflatten(cls, _, values):
            return cls(*values)

    class Functions:
        def __init__(self, value):
            self.value = value

    class Named(NamedTuple):
        value: float

    jax.tree_util.register_pytree_node(
        Functions, lambda node: ((node.value,), None), lambda _, values: Functions(*values)
    )

    def design(key, n):
        # No instance is sent, only the classes.
        nodes = Fields(50, 1.0), Empty(), Static(), Methods(2.0), Functions(4.0), Named(8.0)
        return trial(sum(jax.tree.leaves(jax.tree.map(jnp.negative, nodes))), key, n)

    assert estimates(design).mean() == pytest.approx(estimates(Partial(trial, -15.0)).mean())
    assert_array_equal(estimates(design, executor=process), estimates(design))


def test_a_worker_from_before_sources_were_compared_is_refused(monkeypatch):
    def work(token, packed, numbers):
        return None

    work.__qualname__ = "work"
    monkeypatch.setattr(workers, "work", work)
    with futures.ThreadPoolExecutor(1) as old, pytest.raises(ps.InputError, match="another jaxps"):
        estimates(trials.shifted_trial, executor=old)


def test_a_worker_whose_module_has_other_numbers_is_refused(process, monkeypatch):
    monkeypatch.setattr(trials, "SHIFT", 5.0)
    with pytest.raises(ps.InputError, match="other numbers on a worker"):
        estimates(trials.shifted_trial, executor=process)


def test_a_worker_that_would_take_other_steps_is_refused(process, monkeypatch):
    on_worker = partial(estimates, trials.curved_trial, executor=process)
    assert on_worker().mean() == pytest.approx(np.sin(1), abs=0.05)
    with jax.threefry_partitionable(False), pytest.raises(ps.InputError, match="on a worker"):
        on_worker()
    monkeypatch.setattr(trials, "CURVE", "cos")
    with pytest.raises(ps.InputError, match="on a worker"):
        on_worker()


def test_an_executor_is_sent_the_data_once(monkeypatch):
    sent, work = [], workers.work
    monkeypatch.setattr("jaxps.engine.run._TASK_SECONDS", 0)
    monkeypatch.setattr("jaxps.engine.run._LEAST_SECONDS", 0)
    monkeypatch.setattr(workers, "work", lambda *a: sent.append(a[1] is not None) or work(*a))
    with futures.ThreadPoolExecutor(1) as threads:
        chunked_map(lambda _, i: i, None, 100, lambda: 4, unit="item", executor=threads)
    assert sum(sent) == 1
    assert len(sent) > 4
    with pytest.raises(ps.JaxpsError, match="has been shut down"):
        chunked_map(lambda _, i: i, None, 10, lambda: 4, unit="item", executor=threads)


def test_a_dask_cluster_with_no_workers_says_so_and_waits(monkeypatch):
    from distributed import Client

    monkeypatch.setattr(executors, "_COUNT_SECONDS", 0.05)
    with Client(n_workers=0, set_as_default=False, **IN_PROCESS) as client:
        said = []
        monkeypatch.setattr(executors, "warn", lambda m: (said.append(m), client.cluster.scale(1)))
        found = estimates(Partial(trial, 1.0), executor=client)
    assert said == ["The Dask cluster has no workers; the run waits until one joins."]
    assert_array_equal(found, estimates(Partial(trial, 1.0)))
    with pytest.raises(ps.JaxpsError, match="Dask scheduler has closed"):
        estimates(Partial(trial, 1.0), executor=client)


def test_a_dask_worker_s_refusal_is_not_retried(monkeypatch):
    from distributed import Client

    tries = []

    def refuse(packed):
        tries.append(1)
        raise ps.InputError("Refused.")

    monkeypatch.setattr(workers, "unpack", refuse)
    with (
        Client(n_workers=1, threads_per_worker=1, set_as_default=False, **IN_PROCESS) as client,
        pytest.raises(ps.InputError, match="Refused"),
    ):
        estimates(Partial(trial, 1.0), reps=1, executor=client)
    assert tries == [1]


CLOSING = """
import sys, jaxps as ps
from jax.tree_util import Partial
from jaxps.cli.session import cluster
from tests.simulation.trials import estimates, trial
try:
    with cluster(sys.argv[1]) as client:
        estimates(Partial(trial, 1.0), reps=3 * 10**7, executor=client, checkpoint=sys.argv[2])
except ps.JaxpsError as error:
    sys.exit(str(error))
"""


@pytest.mark.slow
def test_a_scheduler_that_closes_costs_one_line_and_no_finished_work(tmp_path):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, **IN_PROCESS) as cluster:
        command = [sys.executable, "-c", CLOSING, cluster.scheduler_address, tmp_path]
        client = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        while client.poll() is None and not list(tmp_path.glob("part-*")):
            time.sleep(0.02)
        cluster.sync(cluster.scheduler.close)
    try:
        said = client.communicate(timeout=120)[1]
    finally:
        client.kill()
    saved = sum(len(np.load(part)["numbers"]) for part in tmp_path.glob("part-*"))
    assert said.count("\n") == 1, said
    assert "scheduler has closed" in said
    assert f"keeps {saved:,} of 30,000,000" in said


@pytest.mark.slow
def test_a_dask_cluster_equals_the_local_run_even_when_a_worker_dies(tmp_path):
    from distributed import Client, LocalCluster

    def long_run(**options):
        return ps.simulate(
            good_overlap, {"ipw": ps.Estimator()}, 100, 300_001, **options
        ).estimates["ipw"]

    def kill_a_worker_midway():
        while not list(tmp_path.glob("part-*")) and not over.is_set():
            time.sleep(0.01)
        os.kill(victim, 9)
        saved.append(sum(len(np.load(part)["numbers"]) for part in tmp_path.glob("part-*")))

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_allclose(workloads(client), workloads(), rtol=1e-10)
        study = ["replicate", "li-lawson", "--table", "1", "--reps", "8", "--json"]
        command = [sys.executable, "-m", "jaxps", *study, "--scheduler", cluster.scheduler_address]
        remote = json.loads(subprocess.check_output(command))
        assert_allclose(
            [row["ours"] for row in remote],
            [row["ours"] for row in replicate_study("li-lawson", ["1"], 8)],
            rtol=1e-10,
        )
        victim, saved, over = next(iter(client.run(os.getpid).values())), [], threading.Event()
        killer = threading.Thread(target=kill_a_worker_midway)
        killer.start()
        try:
            survived = long_run(executor=client, checkpoint=tmp_path)
        finally:
            over.set()
            killer.join()
    assert 0 < saved[0] < 300_001
    assert_allclose(survived, long_run(), rtol=1e-10)
