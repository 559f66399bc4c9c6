"""Fit files of every format."""

import json

import numpy as np
import pytest

from cases import ROOT
from sfem.site.stored import read_fit


def test_a_fit_of_format_1_opens():
    stored = read_fit(ROOT / "tests" / "stored" / "fit-1.json")
    assert (
        len(stored.layer) == 9
        and stored.unit == "kPa"
        and stored.vertical_scale.interval == (2.5, 2.5)
    )
    assert stored.field(line=[[1000, 2000], [1048, 2000]]).sample(
        [[20.0, 3.0]], 2, seed=0
    ).shape == (2, 1)


def test_offsets_of_format_1_beyond_a_cones_error_become_soil(tmp_path):
    stored = json.loads((ROOT / "tests" / "stored" / "fit-1.json").read_text())
    stored["offset"] = {"value": 0.13, "interval": [0.04, 0.3], "identified": True}
    stored["equivalent"]["offset"] = 0.13
    (tmp_path / "fit.json").write_text(json.dumps(stored))
    found = read_fit(tmp_path)
    assert (found.offset.value, found.regional_std.value) == pytest.approx((0.05, 0.12))
    assert found.field().marginal.log_std == pytest.approx(np.hypot(found.equivalent.std, 0.12))


def test_a_fit_of_format_2_opens():
    stored = read_fit(ROOT / "tests" / "stored" / "fit-2.json")
    assert stored.boundaries[1] == (20.0, 0.0, -1.6, 0.0) and stored.equivalent.regional_std > 0
    assert stored.field(line=[[0, 0], [40, 0]]).sample([[10.0, -0.5]], 2, seed=0).shape == (2, 1)
