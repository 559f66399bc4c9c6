"""Layers proposed from soundings."""

from dataclasses import replace

import numpy as np
import pytest
from layered_sites import LayeredSite

import sfem
from sfem.site.sounding import assembled
from sfem.site.stratigraphy import propose_layers


def stepped(name, x, steps, depth=10.0, **more):
    """A sounding whose qc is 1 MPa, and from each of the depths in `steps` on takes the value
    there.
    """
    rows = np.arange(0.01, depth, 0.02)
    qc = np.ones(len(rows))
    for start, value in steps.items():
        qc[rows > start] = value
    qc *= np.exp(0.05 * np.random.default_rng(int(x)).standard_normal(len(rows)))
    return sfem.Sounding(name=name, depth=rows, qc=qc, x=x, y=0.0, **{"ground": 0.0} | more)


@pytest.mark.parametrize("seed", range(3))
def test_drawn_layers_are_found_and_one_soil_is_left_whole(seed):
    rng = np.random.default_rng(seed)
    site = LayeredSite.drawn(rng)
    true = np.column_stack([stratum.bottom_at(site.plan[:, 0]) for stratum in site.strata[:-1]])
    assert propose_layers(site.soundings(rng)).boundaries == pytest.approx(true, abs=0.2)
    assert propose_layers(replace(site, strata=site.strata[-1:]).soundings(rng)).names == [
        "layer_1"
    ]


def test_a_lens_ends_and_a_short_sounding_says_nothing_of_what_lies_below():
    soundings = [
        stepped("a", 0.0, {3: 10, 6: 2}),
        stepped("b", 20.0, {3.6: 10, 5.4: 2}),
        stepped("none", 40.0, {4.4: 2}),
        stepped("short", 5.0, {}, depth=2.0),
    ]
    proposal = propose_layers(soundings)
    expected = [[-3, -6], [-3.6, -5.4], [-4.4, -4.4], [np.nan, np.nan]]
    assert proposal.boundaries == pytest.approx(np.array(expected), nan_ok=True)
    assert [layer["name"] for layer in proposal.passed_by(2)] == ["layer_1", "layer_3"]


def test_soundings_without_levels_or_usable_readings_are_borne():
    level_less = stepped("a", 0.0, {4: 8}, ground=None)
    useless = replace(stepped("b", 9.0, {}), qc=np.zeros(500))
    assert propose_layers([level_less, useless]).boundaries[0] == pytest.approx([-4])
    assert propose_layers([useless]) is None


def test_a_spike_is_noted_and_neither_sets_the_axis_nor_makes_a_layer():
    qc = stepped("a", 0.0, {5: 4}).qc
    qc[170] = 125
    columns = {"depth": np.arange(0.01, 10, 0.02), "qc": qc, "fs": np.full(500, 0.03)}
    sounding = assembled(columns, {"depth": "m", "qc": "MPa", "fs": "MPa"}, name="a")
    assert sounding.notes == ("1 row in a spike of qc, up to 125 MPa",)
    panels = sfem.plot_soundings([sounding]).axes
    assert [panel.get_xlabel().split()[0] for panel in panels] == ["qc", "friction", "Ic"]
    assert 4 < panels[0].get_xlim()[1] < 7
    assert propose_layers([sounding]).boundaries.tolist() == [[-5]]
