"""A field on 100,000 cells of the dam, conditioned on five soundings: its set-up, a sample, and its
accuracy.
"""

import runpy
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row
from threadpoolctl import threadpool_limits

import sfem
from sfem.basics.arrays import Floats
from sfem.calculus.quadrature import Quadrature
from sfem.fields.inputs import RandomInputs
from sfem.fields.kernels import Kernel

STANDARD, ERROR, TARGET = sfem.Normal(mean=0.0, std=1.0), 0.2, 10.0
dam = runpy.run_path(str(Path(__file__).parents[1] / "meshes" / "make.py"))["dam"]


def soundings(cells: Quadrature, count: int) -> Floats:
    """Of 50 readings each."""
    (left, low), (right, high) = cells.points.min(axis=0), cells.points.max(axis=0)
    places = left + (right - left) * np.linspace(0.3, 0.7, count)
    return np.array([[x, y] for x in places for y in np.linspace(low, high, 50)])


def timed(cells: Quadrature, field: sfem.RandomField) -> tuple[RandomInputs, float, float]:
    """The inputs, and the processor seconds of their set-up and of a sample."""
    start = time.process_time()
    inputs = RandomInputs({}, {"f": field}, None, {"f": cells})
    ready, u = time.process_time(), np.random.default_rng(0).standard_normal((32, inputs.dimension))
    begun = time.process_time()
    inputs.values(u)
    return inputs, ready - start, (time.process_time() - begun) / len(u)


def rows(cells: Quadrature, kernel: Kernel, count: int) -> Iterator[Row]:
    points, prior = soundings(cells, count), sfem.RandomField(STANDARD, kernel)
    values = prior.sample(points)[0]
    inputs, set_up, sample = timed(
        cells, sfem.RandomField(STANDARD, kernel, data=sfem.Readings(points, values, ERROR))
    )
    subject = f"{kernel.name}, {len(cells):,} cells, {len(points):,} readings"
    is_target = count == 5
    ours, theirs = (
        f"set-up {a:.1f} s, {1e3 * b:.1f} ms a sample"
        for a, b in [(set_up, sample), timed(cells, prior)[1:]]
    )
    yield Row(
        subject,
        ours,
        f"no readings: {theirs}",
        "",
        f"under {TARGET:g} s" if is_target else "",
        set_up < TARGET if is_target else None,
    )

    chosen, scores = np.linspace(0, len(cells) - 1, 40).astype(int), inputs.fields["f"].normal_map
    cross = kernel.correlation(points[:, None] - cells.points[chosen])
    weights = np.linalg.solve(
        kernel.correlation(points[:, None] - points) + ERROR**2 * np.eye(len(points)), cross
    )
    std = np.linalg.norm(
        scores.transpose((chosen[:, None] == np.arange(len(cells))).astype(float)), axis=1
    )
    in_mean = np.abs(np.asarray(scores.offset)[chosen] - values @ weights).max()
    in_std = np.abs(std - np.sqrt(1 - (weights * cross).sum(axis=0))).max()
    yield Row(
        "its largest errors in the mean and the std, against plain kriging",
        f"{in_mean:.0e}, {in_std:.0e}",
    )


def measure() -> list[Row]:
    mesh = dam(368, 136)
    cells = Quadrature(mesh.centroids, mesh.measures)
    rough, layered = (
        sfem.Exponential(length=(10.0, 3.0)),
        sfem.SeparableExponential(length=(10.0, 3.0)),
    )
    with threadpool_limits(1):
        return [*rows(cells, rough, 5), *rows(cells, layered, 5), *rows(cells, rough, 20)]
