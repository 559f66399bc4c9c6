"""A field with a regional part, against the same covariance written out."""

import numpy as np
import pytest

import sfem
from sfem.fields.integrals import FieldOnLines, score_covariance
from sfem.fields.kriging import Kriging
from sfem.fields.two_scales import TwoScales

SHARE = 0.4


def correlation(local, first, second):
    """Between points (easting, northing, elevation)."""
    distance = np.linalg.norm(first[:, None, :2] - second[:, :2], axis=2)
    lags = np.stack([distance, first[:, None, 2] - second[:, 2]], axis=2)
    return (1 - SHARE) * local.correlation(lags) + SHARE * np.exp(-2 * distance / 30)


@pytest.mark.parametrize("kind", [sfem.SeparableExponential, sfem.Exponential, sfem.Gaussian])
@pytest.mark.parametrize("axes", ["xy", "xyz"])
def test_bins_off_the_section_are_kriged_with_both_scales(kind, axes):
    local = kind(scale_of_fluctuation=[6.0, 1.0])
    rng = np.random.default_rng(0)
    centres = np.array(
        [(x, y, z) for x, y in [(2, 3), (14, -5)] for z in (-0.5, -1.0, -1.5)], float
    )
    values = rng.standard_normal(len(centres))
    data = sfem.Readings(centres, values, 0.1, height=0.5, line=[[0, 0], [1, 0]])
    field = sfem.RandomField(sfem.Normal(mean=0, std=1), TwoScales(local, SHARE, 30.0), data=data)
    places = np.array([[5.0, 0.0, -1.1], [25.0, 0.0, -6.0]])
    found = Kriging({"f": field}, list(axes)).update(
        "f", places if axes == "xyz" else places[:, ::2]
    )

    in_bins = (centres[:, None] + np.outer([-3, -1, 1, 3], [0, 0, 0.5 / 8])).reshape(-1, 3)
    average = np.kron(np.eye(len(centres)), np.full(4, 0.25))
    among = average @ correlation(local, in_bins, in_bins) @ average.T + 0.01 * np.eye(len(centres))
    cross = correlation(local, places, in_bins) @ average.T
    assert found.mean == pytest.approx(cross @ np.linalg.solve(among, values), abs=1e-6)
    assert found.variance() == pytest.approx(
        1 - np.diag(cross @ np.linalg.solve(among, cross.T)), abs=1e-6
    )


def test_the_regional_part_does_not_average_out_along_a_pile():
    kernel = TwoScales(sfem.SeparableExponential(scale_of_fluctuation=[6.0, 0.5]), SHARE, 30.0)
    shafts = np.array([[[x, 0.0], [x, 20.0]] for x in (0.0, 15.0)])
    on_lines = FieldOnLines(sfem.RandomField(sfem.Normal(mean=0, std=1), kernel), shafts)
    reduction = 2 * (80 - 1) / 80**2  # Vanmarcke's variance function at 2L/θ = 80
    expected = (1 - SHARE) * reduction * np.exp([0, -5]) + SHARE * np.exp([0, -1])
    assert score_covariance([on_lines], np.eye(1))[0] == pytest.approx(expected, rel=1e-3)
