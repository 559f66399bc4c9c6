import runpy
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem

import sfem

FIELD = sfem.RandomField(sfem.Normal(mean=10.0, std=2.0), sfem.Exponential(length=0.3))
POINTS = (np.arange(20) + 0.5) / 20


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_mean_of_a_normal_field_has_its_closed_form(vectorized):
    def margin(strength, load):
        return strength.mean(axis=-1) - load

    load = sfem.Normal(mean=5.0, std=1.0)
    model = sfem.ExternalModel(
        margin, POINTS, {"strength": FIELD}, {"load": load}, vectorized=vectorized
    )
    variance = 4 * np.exp(-np.abs(POINTS[:, None] - POINTS) / 0.3).mean() + 1
    result = sfem.form(model)
    assert result.beta == pytest.approx(5 / np.sqrt(variance), abs=1e-4)
    assert margin(**model.values(result.design_points[0].u)) == pytest.approx(0, abs=1e-4)


def test_the_example_agrees_with_the_built_in_model():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_solver.py"))
    theirs = example["model"]
    ours = sfem.Diffusion(
        example["mesh"],
        conductivity=theirs.fields["conductivity"].field,
        source=sfem.Gumbel(mean=1.0, cov=0.15),
        supports=[sfem.Fixed(where="x == 0")],
    ).exceeds("value", 5.0)
    u = np.random.default_rng(0).standard_normal((5, theirs.dimension))
    assert theirs(u) == pytest.approx(ours(u), abs=1e-9)


@pytest.mark.parametrize(
    "mesh", [skfem.MeshTri().refined(2), skfem.MeshTet().refined(1), skfem.MeshLine().refined(3)]
)
def test_values_come_in_the_order_of_the_users_cells(mesh):
    field = sfem.RandomField(sfem.Normal(mean="x", std=1.0), sfem.Exponential(length=5.0))
    model = sfem.ExternalModel(lambda f: 1.0, mesh, {"f": field})
    assert model.values(np.zeros(model.dimension))["f"] == pytest.approx(
        mesh.p[0, mesh.t].mean(axis=0)
    )


@pytest.mark.parametrize(("on_error", "pf"), [("fail", 0.5), ("safe", 0.5 - 0.1587)])
def test_the_user_chooses_what_a_crash_counts_as(on_error, pf):
    def margin(f):
        if f[0] < 8:
            raise RuntimeError("no convergence")
        return f[0] - 10

    result = sfem.monte_carlo(
        sfem.ExternalModel(margin, POINTS, {"f": FIELD}, on_error=on_error), samples=4000
    )
    assert result.pf == pytest.approx(pf, abs=0.03)
    assert result.invalid_samples == pytest.approx(0.1587 * 4000, abs=80)
    assert any("no convergence" in warning for warning in result.warnings)


def test_a_truncation_needs_weights_and_is_reported():
    fields = {"f": sfem.RandomField(FIELD.marginal, FIELD.kernel, modes=2)}
    with pytest.raises(sfem.InputError, match="weights: a field with 'modes'"):
        sfem.ExternalModel(lambda f: f[0], POINTS, fields)
    model = sfem.ExternalModel(lambda f: f[0], POINTS, fields, weights=np.full(20, 0.05))
    assert any("of the variance" in warning for warning in sfem.form(model).warnings)


@pytest.mark.parametrize(
    ("cells", "fields", "words"),
    [
        (POINTS, {"g": FIELD}, "must take the keywords g"),
        (POINTS, FIELD, "give the fields by name"),
        (POINTS, {"f": FIELD.marginal}, "fields.f: expected an sfem.RandomField"),
        (np.ones((2, 20)), {"f": FIELD}, "one row of 1 to 3 coordinates"),
        (3, {"f": FIELD}, "a mesh is needed"),
    ],
)
def test_bad_input_is_named(cells, fields, words):
    with pytest.raises(sfem.InputError, match=words):
        sfem.ExternalModel(lambda f: f[0], cells, fields)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.msh", "gmsh22"),
        ("a.vtu", "vtu"),
        ("a.vtk", "vtk"),
        ("a.xdmf", "xdmf"),
        ("a.bdf", "nastran"),
        ("a.inp", "abaqus"),
        ("a.avs", "avsucd"),
    ],
)
def test_values_come_in_the_order_of_a_mixed_mesh(tmp_path, name, kind):
    points = [[x, y, 0.0] for y in (0, 1) for x in range(5)]
    cells = [("quad", [[0, 1, 6, 5]]), ("triangle", [[1, 2, 7], [1, 7, 6]]), ("line", [[0, 5]])]
    cells += [("quad", [[2, 3, 8, 8], [3, 4, 9, 8]]), ("triangle", [[2, 8, 7]])]
    theirs = meshio.Mesh(points, cells)
    meshio.write(tmp_path / name, theirs, kind)
    fields = {"f": sfem.RandomField(sfem.Normal(mean="x", std=0.01), sfem.Exponential(length=1.0))}
    expected = [1 / 2, 5 / 3, 4 / 3, 8 / 3, 7 / 2, 7 / 3]
    for given in (theirs, tmp_path / name):
        model = sfem.ExternalModel(lambda f: 1.0, given, fields)
        assert model.values(np.zeros(model.dimension))["f"] == pytest.approx(expected)
    mesh = sfem.read_mesh(tmp_path / name)
    assert mesh.centroids[mesh.file_order, 0] == pytest.approx(expected)
    model = sfem.ExternalModel(lambda f: 1.0, mesh, fields)
    assert model.values(np.zeros(model.dimension))["f"] == pytest.approx(mesh.centroids[:, 0])
    assert any("not that of the mesh's file" in warning for warning in model.warnings)
