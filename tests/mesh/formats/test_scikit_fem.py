import pytest
import skfem

from sfem.mesh.read import as_mesh


@pytest.mark.parametrize(
    "name", ["Line1", "Tri1", "Tri2", "Quad1", "Quad2", "Tet1", "Tet2", "Hex1", "Hex2"]
)
def test_scikit_fem_meshes_keep_their_names(name):
    theirs = (
        getattr(skfem, f"Mesh{name}")().refined(2).with_boundaries({"left": lambda x: x[0] < 1e-9})
    )
    mesh = as_mesh(theirs.with_subdomains({"half": lambda x: x[0] < 0.5}))
    assert (mesh.measures.sum(), mesh.measures[mesh.select_cells("half")].sum()) == pytest.approx(
        (1, 0.5)
    )
    assert (
        mesh.select_facets("left").numbers.tolist()
        == mesh.select_facets(where="x == 0").numbers.tolist()
    )
