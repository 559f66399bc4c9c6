import numpy as np
import pytest
from mesh.unit_cells import unit_measure

from sfem.mesh import geometry
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES

EVERY_TYPE = [name for name in CELL_TYPES if name != "vertex"]
SHEAR = np.array([[2, 0.3, 0.1], [0.2, 1.5, 0.4], [-0.3, 0.1, 1]])


@pytest.mark.parametrize("name", EVERY_TYPE)
@pytest.mark.parametrize("sign", [1, -1])
def test_measure_normals_and_location_at_survey_coordinates(name, sign):
    kind = CELL_TYPES[name]
    matrix = SHEAR[: kind.dimension, : kind.dimension] * np.r_[sign, np.ones(kind.dimension - 1)]
    mesh = mesh_from_arrays(
        kind.reference @ matrix + 5e6, {name: [range(len(kind.reference))]}
    ).refined()
    measure = abs(np.linalg.det(matrix)) * unit_measure(kind)
    assert mesh.measures == pytest.approx(np.full(2**kind.dimension, measure / 2**kind.dimension))
    assert mesh_from_arrays(mesh.points, {name: mesh.blocks[0].nodes}).warnings == ()
    assert mesh.locate(mesh.centroids[1])[0].tolist() == [1]
    if kind.dimension > 1:  # the divergence theorem
        flux = 0
        for part in mesh.facet_blocks(mesh.boundary):
            at, weights = part.block.cell_type.quadrature(2)
            places = part.block.cell_type.values(at) @ (mesh.points - 5e6)[part.block.nodes]
            flux += np.einsum(
                "fpx,fpx,p->", places, geometry.normals(mesh.points, part.block, at), weights
            )
        assert flux == pytest.approx(kind.dimension * measure)
