import numpy as np
import pytest

import sfem

VARIABLES = {"R": sfem.LogNormal(mean=300, cov=0.1), "S": sfem.LogNormal(mean=150, cov=0.2)}


def test_a_formulas_gradient_matches_differences():
    formula = sfem.Formula(
        {"a": "min(R - S, 120)", "b": "sqrt(R) * 9 - S / 9"},
        VARIABLES,
        correlations={("R", "S"): 0.4},
    )
    u = np.random.default_rng(0).standard_normal((40, 2))
    differences = np.column_stack(
        [(formula(u + step) - formula(u - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    )
    assert formula.gradient(u)[1] == pytest.approx(differences, abs=1e-5)
    assert [formula.component_name(index) for index in range(3)] == [
        "a, branch 1",
        "a, branch 2",
        "b",
    ]
