"""Relations from a cone's readings to a property."""

from dataclasses import replace

import numpy as np
import pytest

from sfem.basics.errors import InputError
from sfem.site.relations import Relation
from sfem.site.sounding import Sounding


@pytest.mark.parametrize("water_level", [None, 0.0])
@pytest.mark.parametrize(("qc", "fs", "is_sand"), [(12.0, 0.06, True), (0.6, 0.02, False)])
def test_a_relation_for_clay_is_doubted_in_sand_even_with_no_water_level(
    qc, fs, is_sand, water_level
):
    depth = np.linspace(4, 8, 5)
    ones = np.ones_like(depth)
    sounding = Sounding(name="a", depth=depth, qc=qc * ones, fs=fs * ones, qt=qc * ones, ground=2.0)
    relation = Relation("undrained_strength", 0.2, nkt=14, unit_weight=18, water_level=water_level)
    findings = [doubt.finding for doubt in relation.doubts([(sounding, np.arange(5))])]
    assert ["meant for clay" in finding for finding in findings] == [True] * is_sand


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("undrained_strength", (2060 - 180) / 14),
        ("constrained_modulus", 8.25 * 1880),
        ("friction_angle", 17.6 + 11 * np.log10(20.6)),
        ("Bq", (300 - 80) / 1880),
        ("Ic", np.hypot(3.47 - np.log10(18.8), np.log10(4000 / 1880) + 1.22)),
        ("young_modulus", 0.015 * 1880 * 10 ** (1.68 + 0.55 * 2.6864)),
    ],
)
def test_relations_by_hand(formula, expected):
    """At 10 m the total stress is 180 kPa, the pore pressure 80 kPa, and qt = 2000 + 0.2 × 300."""
    cone = Sounding(
        name="a", depth=[10.0], qc=[2.0], fs=[0.04], u2=[0.3], ground=5.0, area_ratio=0.8
    )
    relation = Relation(formula, 0.2, nkt=14, unit_weight=18, water_level=-5 + 80 / 9.81)
    assert relation.values(cone)[0] == pytest.approx(expected, rel=1e-3)
    with pytest.raises(InputError, match="give --unit-weight"):
        replace(relation, unit_weight=None).values(cone)
