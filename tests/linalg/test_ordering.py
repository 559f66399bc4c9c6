import numpy as np
from linalg.solver_problems import system
from scipy import sparse

from sfem.linalg.ordering import analyse, minimum_degree
from sfem.linalg.symbolic import eliminate


def test_a_cube_is_dissected_and_its_fill_is_counted_exactly():
    problem = system("hexahedron", [12, 12, 12], 1)
    _, graph, elimination = analyse(problem.pattern())
    assert sorted(elimination.order) == list(range(graph.shape[0]))
    assert (
        elimination.counts.max() < 2 * 13**2
    )  # no column reaches further than two planes of nodes
    assert elimination.work < eliminate(graph, minimum_degree(graph)).work
    dominant = (graph + 100 * sparse.eye_array(graph.shape[0])).toarray()[
        np.ix_(elimination.order, elimination.order)
    ]
    np.testing.assert_array_equal(
        np.count_nonzero(np.linalg.cholesky(dominant), axis=0) - 1, elimination.counts
    )
