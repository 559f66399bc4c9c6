import itertools
import json
import subprocess
import sys
import threading
import time

import psutil
import pytest

import sfem
import sfem.runtime.cluster
from cases import BAR, LINEAR, changed, written
from sfem.study.checkpoint import Checkpoint

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore")  # Dask's own, as it loses a worker

ANALYSES = {
    "sampling": {"method": "monte_carlo", "samples": 120_000},
    "corrected": {
        "method": "importance_sampling",
        "samples": 4_000,
        "surrogate": {"type": "reduced_basis"},
    },
}


def batches_done(client):
    """By worker. A lambda is sent by value, and the workers cannot import this module."""
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_a_cluster_that_loses_a_worker_gives_the_local_answer(tmp_path):
    case = written(tmp_path, changed(BAR, analyses=ANALYSES))
    local = sfem.run(case)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        arguments = ["run", case, "--out", tmp_path, "--scheduler", cluster.scheduler_address]
        with subprocess.Popen(
            [sys.executable, "-m", "sfem", *arguments], stdout=subprocess.DEVNULL
        ) as run:
            while max((done := batches_done(client)).values()) < 3:
                assert run.poll() is None
                time.sleep(0.02)
            busy = next(
                worker
                for worker in cluster.workers.values()
                if worker.worker_address == max(done, key=done.get)
            )
            psutil.Process(busy.pid).kill()
            assert not (tmp_path / "results.json").exists()
    assert run.returncode == 0
    for name, found in json.loads((tmp_path / "results.json").read_text("utf-8"))[
        "analyses"
    ].items():
        assert (found["pf"], found["model_runs"]) == (local[name].pf, local[name].model_runs)


@pytest.fixture
def small_cluster():
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(processes=False, protocol="tcp://", **options) as cluster:
        yield cluster
        with dask.config.set(
            {"distributed.comm.timeouts.connect": "1s"}
        ):  # it would wait for a lost scheduler
            cluster.close()


@pytest.mark.parametrize(
    ("lost", "words"),
    [("scheduler", "scheduler at 'tcp://127.0.0.1"), ("worker", "lost its last worker")],
)
def test_a_lost_cluster_ends_in_one_message_and_the_results_so_far(
    tmp_path, command, monkeypatch, small_cluster, lost, words
):
    monkeypatch.setattr(sfem.runtime.cluster, "_RETURN_SECONDS", 0)
    monkeypatch.setattr(sfem.runtime.cluster, "_CONNECT_SECONDS", 2)
    victim = small_cluster.scheduler if lost == "scheduler" else small_cluster.workers[0]
    record, batches = Checkpoint.record, itertools.count()

    def record_and_lose(*arguments):
        record(*arguments)
        if next(batches) == 5:
            small_cluster.sync(victim.close)

    case = written(
        tmp_path, changed(LINEAR, analyses={"long": {"method": "monte_carlo", "samples": 500_000}})
    )
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "record", record_and_lose)
        code, printed = command(
            "run", case, "--out", tmp_path, "--scheduler", small_cluster.scheduler_address
        )
    assert code == 3 and words in printed and "--resume" in printed and printed.count("Error") == 1
    assert 0 < sfem.load_results(tmp_path)["long"].samples < 500_000
    assert "Resumed from" in command("run", case, "--out", tmp_path, "--resume")[1]
    assert sfem.load_results(tmp_path)["long"].pf == sfem.run(case)["long"].pf


def test_a_worker_with_another_sfem_gives_no_answer(monkeypatch, small_cluster):
    monkeypatch.setattr(sfem.runtime.cluster, "_source_hash", threading.get_ident)
    with pytest.raises(sfem.AnalysisError, match="another version of it") as stop:  # noqa: SIM117
        with sfem.workers(scheduler=small_cluster.scheduler_address):
            sfem.run(LINEAR, only="sampling")
    assert stop.value.result["sampling"].pf is None
