"""The starter case of a site in layers builds, whatever the shape of its boundaries."""

import os
import tomllib
from dataclasses import replace

import numpy as np
import pytest

import sfem
from cases import ROOT
from sfem.site.layered import LayeredFit, Stratum
from sfem.study.mesh_table import MeshTable
from sfem.study.site_starter import layer_keys, site_case

FIT = sfem.read_fit(ROOT / "tests" / "stored" / "fit-2.json")


def drawn_site(seed, quantity):
    """Up to four layers below level or sloping ground, some of which end within the site."""
    rng = np.random.default_rng(seed)
    plan = rng.uniform(0, rng.choice([5, 40, 150]), (rng.integers(1, 9), 2)) * [
        1,
        rng.uniform(),
    ] + [5e5, 7e6]
    ground = 20 + rng.choice([0, 0.1]) * (plan[:, 0] - 5e5)
    names = ["fill", "soft clay", "base", 'sand "B"'][: rng.integers(1, 5)]
    thickness = rng.normal(2.5, 2, (len(plan), len(names))).clip(0)
    thickness[:, -1] += 3
    boundaries = np.column_stack([ground, ground[:, None] - thickness.cumsum(axis=1)])
    fits = dict.fromkeys(names, replace(FIT, quantity=quantity))
    return LayeredFit(dict.fromkeys(names, Stratum(0.0)), fits, plan, ground, boundaries)


@pytest.mark.parametrize("seed", range(6))
def test_each_material_has_its_region(seed):
    case = tomllib.loads(site_case(drawn_site(seed, "undrained_strength"), None))
    mesh = MeshTable.model_validate(case["model"]["mesh"]).build(os.fspath, size=4.0)
    cells = [len(mesh.select_cells(material["on"])) for material in case["materials"].values()]
    assert min(cells) > 0 and sum(cells) == mesh.cell_count


def test_moduli_give_a_settlement(tmp_path):
    site = drawn_site(0, "constrained_modulus")
    for key in layer_keys(site).values():
        (tmp_path / key).mkdir()
        (tmp_path / key / "fit.json").write_bytes(
            (ROOT / "tests" / "stored" / "fit-2.json").read_bytes()
        )
    (tmp_path / "case.toml").write_text(site_case(site, [[0, 0], [40, 0]]))
    results = sfem.run(tmp_path / "case.toml", only="mean", overrides={"model.mesh.size": 5.0})
    assert results["mean"].responses["settlement"] < 0
