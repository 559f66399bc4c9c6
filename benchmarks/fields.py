"""Random fields on the dam: Karhunen-Loève modes against OpenTURNS, and the cost of a sample at
three sizes.
"""

import runpy
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import Row, best_time
from threadpoolctl import threadpool_limits

import sfem
from sfem.basics.arrays import Floats
from sfem.calculus.quadrature import Quadrature
from sfem.fields.inputs import RandomInputs
from sfem.mesh.mesh import Mesh

LENGTHS, MODES, TARGET = (10.0, 3.0), 60, 5
MARGINAL = sfem.LogNormal(mean=0.0, std=1.0, lower=-0.762874)
dam = runpy.run_path(str(Path(__file__).parents[1] / "meshes" / "make.py"))["dam"]


def discretised(mesh: Mesh, kernel: Any, modes: int | None) -> RandomInputs:
    field = sfem.RandomField(MARGINAL, kernel(length=LENGTHS), modes=modes)
    return RandomInputs({}, {"W": field}, None, {"W": Quadrature(mesh.centroids, mesh.measures)})


def eigenvalues(mesh: Mesh) -> Floats:
    return np.asarray(discretised(mesh, sfem.SeparableExponential, MODES).fields["W"].eigenvalues)


def openturns_eigenvalues(mesh: Mesh) -> Floats:
    import openturns as ot

    ot.TBB.Disable()
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    triangles = ot.Mesh(ot.Sample(mesh.points), ot.IndicesCollection(mesh.blocks[0].nodes.tolist()))
    algorithm = ot.KarhunenLoeveP1Algorithm(triangles, ot.AbsoluteExponential(LENGTHS, [1.0]), 0.0)
    algorithm.setNbModes(MODES)
    algorithm.run()
    return np.array(algorithm.getResult().getEigenvalues())


def against_openturns(fine: Mesh) -> Iterator[Row]:
    """Both are judged by the eigenvalues on a mesh with 23 times the cells."""
    mesh, converged = dam(108, 40), eigenvalues(fine)
    subject = f"{MODES} modes on {mesh.cell_count:,} cells, against OpenTURNS with SPECTRA"
    ours, theirs = (
        best_time(partial(each, mesh), 2) for each in (eigenvalues, openturns_eigenvalues)
    )
    yield Row(
        subject,
        f"{ours:.2f} s",
        f"{theirs:.2f} s",
        f"{theirs / ours:.1f}x",
        f"{TARGET}x",
        theirs >= TARGET * ours,
    )
    ours, theirs = (
        np.abs(each(mesh) / converged - 1).max() for each in (eigenvalues, openturns_eigenvalues)
    )
    yield Row(
        "their largest error in an eigenvalue",
        f"{ours:.2%}",
        f"{theirs:.2%}",
        "",
        "no larger",
        bool(ours <= theirs),
    )


def cost(mesh: Mesh, kernel: Any, modes: int | None) -> Row:
    tracemalloc.start()
    start = time.perf_counter()
    inputs = discretised(mesh, kernel, modes)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    u = np.random.default_rng(0).standard_normal(
        (max(8, 2**18 // mesh.cell_count), inputs.dimension)
    )
    each = 1e3 * best_time(partial(inputs.values, u)) / len(u)
    subject = (
        f"{kernel.name}, {f'{modes} modes' if modes else 'not truncated'}, "
        f"{mesh.cell_count:,} cells"
    )
    figures = f"{each:.3g} ms a sample; set-up {seconds:.1f} s, {peak / 1e9:.2f} GB"
    return Row(subject, figures, target="under 4 GB", met=peak < 4e9)


def measure() -> list[Row]:
    meshes = [dam(54, 20), dam(170, 64), dam(520, 192)]
    kinds = (
        (sfem.SeparableExponential, MODES),
        (sfem.SeparableExponential, None),
        (sfem.Exponential, None),
    )
    with threadpool_limits(1):
        return [
            *against_openturns(meshes[-1]),
            *(cost(mesh, *kind) for kind in kinds for mesh in meshes),
        ]
