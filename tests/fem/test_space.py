"""The matrices and the tuned path, against plain scikit-fem."""

import numpy as np
import pytest
import skfem
from sample_meshes import EVERY, distorted
from skfem.helpers import ddot, div, eye, sym_grad, trace

from sfem.fem.kinematics import PLANE_STRAIN, SOLID, scalar
from sfem.fem.laws.law import stresses
from sfem.fem.space import Space
from sfem.fields.kernels import Exponential
from sfem.fields.random_field import RandomField
from sfem.models.continuum.model import PlaneStrain
from sfem.models.description.limits import Limit
from sfem.models.description.loads import Traction
from sfem.models.description.supports import Fixed
from sfem.probability.marginals import LogNormal

KERNEL = Exponential(length=3.0)
PARTS = {
    "supports": [Fixed(where="x == 0")],
    "loads": [Traction(traction=(1.0, 0.2), where="x == 2")],
}


@pytest.mark.parametrize("types", EVERY, ids="+".join)
def test_the_compiled_products_are_those_of_the_assembled_form(types):
    rng = np.random.default_rng(0)
    mesh = distorted(types)
    for kinematics in [
        scalar(mesh.dimension),
        *{1: [], 2: [PLANE_STRAIN], 3: [SOLID]}[mesh.dimension],
    ]:
        space, size = Space(mesh, kinematics), len(kinematics.components)
        basis = rng.standard_normal((2, size, size))
        basis, coefficients = basis + basis.swapaxes(1, 2), rng.uniform(1, 2, (2, len(space.sites)))
        vector, points = rng.standard_normal((1, space.size)), space.integration_points
        found = points.forces(
            stresses(basis, coefficients[:, None, points.sites], points.strains(vector))
        )
        assert found == pytest.approx(vector @ space.matrix(basis, coefficients))
        assert space.sites.weights.sum() == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("shape", "element"),
    [(skfem.MeshTri, skfem.ElementTriP1), (skfem.MeshQuad, skfem.ElementQuad1)],
)
def test_a_sample_equals_a_plain_scikit_fem_solve(shape, element):
    mesh = shape.init_tensor(np.linspace(0, 2, 7), np.linspace(0, 1, 4) ** 1.3)
    field = RandomField(LogNormal(mean=1.0, cov=0.4), KERNEL)
    model = PlaneStrain(
        mesh, young="2*W + y", shear="W + 0.5", unit_weight=0.3, fields={"W": field}, **PARTS
    )
    limit_state = model.limit_state(
        {"u": Limit("displacement_y", max=9), "s": Limit("stress_xx", max=9)}
    )
    found = limit_state.snapshot(np.random.default_rng(0).standard_normal(limit_state.dimension))

    w, height = found.values["W"].T, mesh.p[1, mesh.t].mean(axis=0)[:, None]
    young, mu = 2 * w + height, w + 0.5
    lame = mu * (young - 2 * mu) / (3 * mu - young)
    basis = skfem.Basis(mesh, skfem.ElementVector(element()))
    form = skfem.BilinearForm(
        lambda u, v, _: lame * div(u) * div(v) + 2 * mu * ddot(sym_grad(u), sym_grad(v))
    )
    loads = skfem.LinearForm(lambda v, _: -0.3 * v[1]).assemble(basis)
    loads += skfem.LinearForm(lambda v, _: v[0] + 0.2 * v[1]).assemble(
        basis.boundary(lambda x: x[0] == 2)
    )
    u = skfem.solve(
        *skfem.condense(form.assemble(basis), loads, D=basis.get_dofs(lambda x: x[0] == 0))
    )
    strain = sym_grad(basis.interpolate(u))
    stress = (2 * mu * strain + eye(lame * trace(strain), 2))[0, 0]
    assert found.responses["u"] == pytest.approx(u[basis.nodal_dofs[1]], abs=1e-9)
    assert found.responses["s"] == pytest.approx(
        (stress * basis.dx).sum(axis=1) / basis.dx.sum(axis=1)
    )
