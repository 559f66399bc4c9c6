"""Single cells, and their nodes as several file formats list them."""

import meshio
import numpy as np
import pytest

from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES


def grids(points, system=""):
    return "".join(
        f"GRID,{n},{system},{x},{y},{z}\n"
        for n, (x, y, z) in enumerate(np.array(points, float).tolist(), 1)
    )


def nodes_of(corners, between):
    points = np.array([[float(digit) for digit in corner] for corner in corners.split()])
    return np.array([*points, *(mean_of(points, digits) for digits in between.split())])


def mean_of(points, digits):
    return points[[int(digit) - 1 for digit in digits]].mean(axis=0)


def assert_is_the_unit_cell(mesh):
    assert mesh.points[mesh.blocks[0].nodes[0]] == pytest.approx(mesh.blocks[0].cell_type.reference)


def lines_of(points, labelled):
    rows = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).tolist()
    return "".join(f"{n if labelled else ''} {x} {y} {z}\n" for n, (x, y, z) in enumerate(rows, 1))


def refined_cell(kind):
    return mesh_from_arrays(
        CELL_TYPES[kind].reference, {kind: [range(len(CELL_TYPES[kind].reference))]}
    ).refined()


def for_meshio(mesh, **data):
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))
    return meshio.Mesh(points, [(block.type, block.nodes) for block in mesh.blocks], **data)


def unit_measure(kind):
    return {"triangle": 1 / 2, "wedge": 1 / 2, "tetra": 1 / 6}.get(kind.linear, 1)
