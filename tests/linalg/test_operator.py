import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sfem.linalg.operator import Operator


@given(st.integers(0, 9), st.integers(1, 20), st.integers(1, 20))
def test_an_operator_is_its_matrix(count, rows, columns):
    rng = np.random.default_rng(0)
    matrix, batch = (
        sparse.random_array((rows, columns), density=0.3, rng=rng),
        rng.normal(size=(count, columns)),
    )
    np.testing.assert_allclose(Operator(matrix)(batch), batch @ matrix.toarray().T, atol=1e-13)
