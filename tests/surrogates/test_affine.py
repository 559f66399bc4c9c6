import numpy as np
from surrogates.small_models import plate

from sfem.reliability.streams import normals
from sfem.surrogates.affine import AffineDecomposition
from sfem.surrogates.parametric import parametric


def test_the_terms_of_an_affine_model_are_k0_and_the_ks():
    model = plate(cells=6, gaussian_modes=6)
    steps, u = parametric(model), normals(0, 0, 50, 6)
    terms = AffineDecomposition(steps, model.dimension)
    y = steps.reduced(u)
    state = steps.state(y)
    system = steps.projectable().system(state)
    factors, _, misfit = terms.factors(y, system, steps.admissible(state))
    np.testing.assert_array_equal(factors, np.column_stack([np.ones(50), y]))
    assert len(terms) == 7 and not misfit.any()
    vector = normals(1, 0, 1, len(terms.diagonal))[0]
    direct = steps.projectable().forces(system.coefficients, vector)
    np.testing.assert_allclose(factors @ terms.forces(vector), direct, atol=1e-12)
    margins = steps.margins(state, steps.responses(state, steps.solve(state)))
    np.testing.assert_allclose(margins, model.components(u), atol=1e-11)
