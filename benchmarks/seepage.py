"""A sample with a free surface beside a confined one, on the same mesh of the earth dam and with
the same field.
"""

import time
from functools import partial

import numpy as np
from harness import Row
from workloads import ROOT

from sfem.runtime.parallel import workers
from sfem.study.case import open_case

TARGET = 15
SIZES = {0.8: 400, 0.3: 64}  # the cells' size, and the samples in a timed run
CONFINED = {
    "model.free_surface": None,
    "model.mesh.order": 1,
    "supports.reservoir": {"on": "upstream", "value": "reservoir"},
    "supports.toe": {"on": "downstream", "value": 0.0},
}


def seconds(work: partial) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure() -> list[Row]:
    rows = []
    for size, samples in SIZES.items():
        for modes in (None, 20):
            changes = {"model.mesh.size": size} | ({"fields.k.modes": modes} if modes else {})
            free, confined = (
                open_case(ROOT / "cases/earth_dam.toml", changes | more)
                .checked()
                .build()
                .limit_state
                for more in ({}, CONFINED)
            )
            assert free.mesh.hash == confined.mesh.hash
            u = np.random.default_rng(0).standard_normal((samples, free.dimension))
            with workers(1):
                assert np.isfinite(free(u)).all()
                times = [[seconds(partial(each, u)) for each in (free, confined)] for _ in range(4)]
            ours, peer = np.min(times, axis=0) / samples
            subject = (
                f"{free.mesh.cell_count:,} cells, {f'{modes} modes' if modes else 'not truncated'}"
            )
            figures = f"{1e3 * ours:.3g} ms", f"{1e3 * peer:.3g} ms", f"{ours / peer:.3g}x"
            rows.append(Row(subject, *figures, f"at most {TARGET}x", bool(ours <= TARGET * peer)))
    return rows
