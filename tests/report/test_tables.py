"""Results as tables of rows."""

import pytest
from scipy.stats import norm

import sfem
from cases import LINEAR, changed
from sfem.report.tables import tables


def test_tables_hold_one_kind_of_thing_in_a_column():
    analyses = {
        "mean": {"method": "mean_value"},
        "spread": {"method": "moments"},
        **LINEAR["analyses"],
    }
    limit_states = {"margin": {"g": "R - S"}, "weak": {"g": "R - 7"}}
    found = tables(sfem.run(changed(LINEAR, analyses=analyses, limit_states=limit_states)))
    form, sampling = found["Probabilities"]
    assert form["95% interval, low"] is None and sampling["95% interval, low"] < sampling["Pf"]
    assert form["Pf"] > 1.5 * norm.sf(2)  # of both design points
    assert [row["Pf"] for row in found["Each limit state"]] == pytest.approx(
        [norm.sf(2)] * 4, rel=0.15
    )
    for rows in found.values():
        assert all(row.keys() == rows[0].keys() for row in rows)
        assert all(len({type(row[name]) for row in rows} - {type(None)}) == 1 for name in rows[0])
    assert len(found["Samples"]) == 10_000


def test_a_frames_design_values_begin_with_the_member_that_matters_most():
    strength = sfem.Normal(mean=100, std=20)
    frame = sfem.Frame.rectangular(
        span=4,
        storey_height=3,
        column_strength=strength,
        beam_strength=500,
        horizontal_load=sfem.Normal(mean=80, std=1),
        bending_stiffness=1e5,
        softening_rotation=1e3,
    )
    names = [row["variable"] for row in tables(frame.form())["Design values"]]
    assert names[0].startswith("column") and names[-1].startswith("horizontal load")
