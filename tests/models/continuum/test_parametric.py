"""The affine matrices, and the solves that surrogates make with them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_meshes import distorted

from sfem.basics.errors import InputError
from sfem.fields.kernels import Exponential
from sfem.fields.random_field import RandomField
from sfem.models.continuum.model import PlaneStrain, PlaneStress
from sfem.models.description.loads import Traction
from sfem.models.description.material import Material
from sfem.models.description.supports import Fixed
from sfem.probability.marginals import LogNormal, Normal

KERNEL = Exponential(length=3.0)
PARTS = {
    "supports": [Fixed(where="x == 0")],
    "loads": [Traction(traction=(1.0, 0.2), where="x == 2")],
}


@given(seed=st.integers(0, 1000))
def test_the_affine_matrices_give_the_solution_of_a_sample(affine, seed):
    model, limit_state, (constant, slopes) = affine
    u = np.random.default_rng(seed).uniform(-2, 2, (1, limit_state.dimension))
    matrix = constant + sum(
        k * y for k, y in zip(slopes, limit_state.random.reduced(u)[0], strict=True)
    )
    state = limit_state.state(limit_state.random.values(u))
    residual = matrix @ model.stage.solution(state)[0] - model.stage.system(state).loads[0]
    assert residual[model.free.ravel()] == pytest.approx(0, abs=1e-10)


def test_surrogates_solve_with_the_matrices_of_scikit_fem_and_get_the_same_margins(
    affine, monkeypatch
):
    model, limit_state, _ = affine
    u = np.random.default_rng(0).uniform(-2, 2, (9, limit_state.dimension))
    direct, steps = limit_state.components(u), limit_state.parametric()
    monkeypatch.setattr(model.solver, "_run", lambda *_: pytest.fail("it assembled the cells"))
    state = steps.state(steps.reduced(u))
    assert steps.margins(state, steps.responses(state, steps.solve(state))) == pytest.approx(
        direct, rel=1e-12
    )


@pytest.fixture(scope="module")
def affine():
    fields = {
        "A": RandomField(LogNormal(mean=1.0, cov=0.2), KERNEL, modes=4, expansion="non_gaussian"),
        "B": RandomField(Normal(mean=5.0, std=0.5), KERNEL, modes=2),
    }
    materials = [
        Material(where="x < 1", young="A*(1 + y)", poisson=0.3),
        Material(where="x > 1", shear="B + V", poisson=0.1),
    ]
    variables = {"V": LogNormal(mean=2.0, cov=0.3)}
    model = PlaneStress(
        distorted(("triangle6", "quad9")),
        materials=materials,
        fields=fields,
        variables=variables,
        **PARTS,
    )
    matrices = model.stiffness_matrices()
    assert len(matrices[1]) == 4 + 2 + 1
    return model, model.exceeds("displacement", 9.0), matrices


@pytest.mark.parametrize(
    ("moduli", "cause"),
    [
        ({"young": "2*N + 1", "shear": "N"}, "not linear in young and shear"),
        ({"young": "N*N", "poisson": 0.3}, "'N\\*N' is not linear"),
        ({"young": "L", "poisson": 0.3}, "the field 'L' is neither"),
    ],
)
def test_a_matrix_that_is_not_affine_says_why(moduli, cause):
    fields = {
        name: RandomField(kind(mean=1.0, cov=0.1), KERNEL, modes=2)
        for name, kind in (("N", Normal), ("L", LogNormal))
    }
    with pytest.raises(InputError, match=cause):
        PlaneStrain(distorted(("quad",)), fields=fields, **moduli, **PARTS).stiffness_matrices()
