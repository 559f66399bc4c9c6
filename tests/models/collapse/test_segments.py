import numpy as np
import pytest

from sfem.calculus.tape import Traced, backward
from sfem.mesh.section import section_mesh
from sfem.models.collapse.segments import mean_positive_part, pieces_between, pieces_in_cells


def test_the_mean_positive_part_and_its_derivatives_match_quadrature():
    first, second = np.random.default_rng(0).normal(size=(2, 1, 40))
    shares = (np.arange(20_000) + 0.5) / 20_000
    values = first.T + shares * (second - first).T
    traced = {"first": Traced(first), "second": Traced(second)}
    mean = mean_positive_part(traced["first"], traced["second"], 0.0)
    slopes = backward(mean, np.ones(first.shape), traced)
    assert mean.value[0] == pytest.approx(np.maximum(values, 0).mean(axis=1), abs=1e-8)
    assert slopes["first"][0] == pytest.approx(((values > 0) * (1 - shares)).mean(axis=1), abs=1e-4)
    assert slopes["second"][0] == pytest.approx(((values > 0) * shares).mean(axis=1), abs=1e-4)


def test_the_pieces_of_a_segment_fill_it_and_lie_in_their_cells():
    mesh = section_mesh([[0, 5], [20, 5]], 0, order=1, cells=80)
    corners = mesh.points[mesh.blocks[0].nodes]
    segments = np.random.default_rng(1).uniform(0, [20, 5], (30, 2, 2))
    pieces, cells, coordinates = pieces_in_cells(segments, corners)
    assert np.bincount(pieces.segments, pieces.lengths) == pytest.approx(1)
    assert coordinates.min() > -1e-12
    assert coordinates @ corners[cells] == pytest.approx(pieces.ends(segments))

    pieces = pieces_between(segments, np.array([4.0, 11.0]))
    x = np.sort(pieces.ends(segments)[..., 0], axis=1)
    assert np.bincount(pieces.segments, pieces.lengths) == pytest.approx(1)
    assert not any(((x[:, 0] < cut - 1e-9) & (cut + 1e-9 < x[:, 1])).any() for cut in (4, 11))
