import json
import subprocess
import sys
import time

import psutil
import pytest

import sfem
from cases import BAR, changed, written

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore")  # Dask's own, as it loses a worker

ANALYSES = {
    "sampling": {"method": "monte_carlo", "samples": 120_000},
    "corrected": {"method": "importance_sampling", "samples": 4_000, "surrogate": {"type": "reduced_basis"}},
}


def batches_done(client):
    """By worker. A lambda is sent by value, and the workers cannot import this module."""
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_a_cluster_that_loses_a_worker_gives_the_local_answer(tmp_path):
    case = written(tmp_path, changed(BAR, analyses=ANALYSES))
    local = sfem.run(case)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        arguments = ["run", case, "--out", tmp_path, "--scheduler", cluster.scheduler_address]
        with subprocess.Popen([sys.executable, "-m", "sfem", *arguments], stdout=subprocess.DEVNULL) as run:
            while max((done := batches_done(client)).values()) < 3:
                assert run.poll() is None
                time.sleep(0.02)
            busy = next(each for each in cluster.workers.values() if each.worker_address == max(done, key=done.get))
            psutil.Process(busy.pid).kill()
            assert not (tmp_path / "results.json").exists()
    assert run.returncode == 0
    for name, found in json.loads((tmp_path / "results.json").read_text("utf-8"))["analyses"].items():
        assert (found["pf"], found["model_runs"]) == (local[name].pf, local[name].model_runs)
