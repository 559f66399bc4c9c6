import numpy as np
from scipy import sparse

from sfem.linalg.aggregation import aggregate, tentative_prolongation


def chain_and_lone_node():
    chain = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9))
    return sparse.block_diag([chain, sparse.eye_array(1)], format="csr")


def test_each_connected_node_joins_one_aggregate():
    members = aggregate(chain_and_lone_node()).toarray()
    assert members.sum(axis=1).tolist() == [1] * 9 + [0]
    assert members[:9].argmax(axis=1).tolist() == [0, 0, 1, 1, 1, 2, 2, 2, 2]


def test_the_prolongation_is_orthonormal_and_reproduces_the_vectors():
    vectors = np.random.default_rng(0).standard_normal((10, 2, 5))
    prolongation, coarse = tentative_prolongation(aggregate(chain_and_lone_node()), vectors)
    reproduced = (prolongation @ coarse.reshape(-1, 5)).reshape(vectors.shape)
    np.testing.assert_allclose(reproduced[:9], vectors[:9], atol=1e-12)
    # The first aggregate has four unknowns, so its fifth vector depends on the others.
    expected = np.diag([1, 1, 1, 1, 0] + [1] * 10)
    np.testing.assert_allclose((prolongation.T @ prolongation).toarray(), expected, atol=1e-12)
