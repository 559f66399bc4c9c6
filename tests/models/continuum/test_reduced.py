"""Means and integrals along lines in a body of revolution."""

import numpy as np
import pytest

import sfem
from sfem import Fixed, Response

OEDOMETER = sfem.Axisymmetric(
    sfem.box_mesh([4.0, 2.0], [4, 2]),
    young=1e3,
    poisson=0.0,
    supports=[Fixed("bottom"), Fixed("right", "x")],
    loads=[sfem.Pressure("top", 10.0)],
)


def read(response, line, reduce, **options):
    named = {"r": Response(response, along=line, reduce=reduce, **options)}
    result = sfem.mean_value(OEDOMETER.limit_state({"any": "1 + r"}, named))
    return result.responses["r"], any("revolved" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("response", "line", "reduce", "options", "value", "warns"),
    [
        ("strain_yy", [(0, 0), (0, 2)], "integral", {}, -0.02, False),
        ("strain_yy", [(3, 0), (3, 2)], "integral", {"revolved": False}, -0.02, False),
        ("strain_yy", [(3, 0), (3, 2)], "integral", {}, -0.02 * 6 * np.pi, True),
        ("stress_yy", [(0, 1), (4, 1)], "integral", {"revolved": True}, -10.0 * 16 * np.pi, False),
        ("displacement_y", [(3, 0), (3, 2)], "mean", {}, -0.01, False),
        ("displacement_y", [(0, 0), (4, 2)], "mean", {"revolved": False}, -0.01, False),
        ("displacement_y", [(0, 0), (4, 2)], "mean", {}, -0.02 * 2 / 3, True),
    ],
)
def test_a_line_stands_for_itself_or_for_the_surface_that_it_sweeps(
    response, line, reduce, options, value, warns
):
    assert read(response, line, reduce, **options) == (pytest.approx(value, rel=1e-3), warns)


def test_the_axis_cannot_be_revolved():
    with pytest.raises(sfem.InputError, match="sweeps no surface"):
        read("strain_yy", [(0, 0), (0, 2)], "integral", revolved=True)
