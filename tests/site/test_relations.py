import numpy as np
import pytest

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
