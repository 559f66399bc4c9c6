"""Starter cases, the shipped meshes, and drawings."""

import runpy
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mesh_files import GMSH2, read

from sfem.mesh.box import box_mesh
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.read import read_mesh
from sfem.mesh.write import write_mesh
from sfem.report.figures.mesh import draw_values, mesh_figure, setup
from sfem.report.style import as_png
from sfem.study.case import open_case
from sfem.study.run import Study
from sfem.study.starter import starter_case

ROOT = Path(__file__).parents[2]
MAKE = runpy.run_path(str(ROOT / "meshes" / "make.py"))


def two_bodies():
    square = box_mesh([1.0, 1.0], [2, 2])
    nodes, askew = square.blocks[0].nodes, square.points @ [[0.8, 0.6], [-0.6, 0.8]] + [3, 0.5]
    return mesh_from_arrays(np.r_[square.points, askew] + 6e6, {"quad": np.r_[nodes, nodes + 9]})


@pytest.mark.parametrize(
    "mesh", [box_mesh([2.0], [8]), two_bodies(), box_mesh([1e-3, 1e-3, 2e-3], [2, 2, 3])]
)
def test_a_starter_runs_as_written(tmp_path, mesh):
    write_mesh(path := tmp_path / "my {mesh}.vtu", mesh)
    (tmp_path / "case.toml").write_text(text := starter_case(read_mesh(path), path.name))
    study = Study(open_case(tmp_path / "case.toml"))
    mean, probability = study.run().analyses.values()
    (limit,) = tomllib.loads(text)["limit_states"].values()
    assert limit["max"] / max(mean.responses.values()) == pytest.approx(1.5, rel=0.05)
    assert 1e-5 < probability.pf < 0.1
    assert as_png(setup(study.problem).figure).startswith(b"\x89PNG")


def test_a_starter_is_safe_for_any_name(tmp_path):
    mesh = read(tmp_path, "a.msh", GMSH2)
    names = {"left": 'fixed"\n[x]', "argile é": "$\\frac{\x7f", "2": "砂 #", "all": "{all}"}
    case = tomllib.loads(
        text := starter_case(
            replace(mesh, groups={names[k]: g for k, g in mesh.groups.items()}), "a\\b"
        )
    )
    assert [each["on"] for each in case["materials"].values()] == [names["argile é"], names["2"]]
    assert (case["supports"]["held"]["on"], case["model"]["mesh"]) == (names["left"], "a\\b")
    assert '"{all}"' in text


@pytest.mark.parametrize("make", MAKE["SHIPPED"])
def test_shipped_meshes_are_what_the_script_makes(make):
    made, shipped = make(), read_mesh(ROOT / "meshes" / f"{make.__name__}.msh")
    assert shipped.points == pytest.approx(made.points)
    assert (shipped.summary()["groups"], shipped.warnings) == (made.summary()["groups"], ())


def test_the_shipped_sheet_pile_passes_half_of_k_times_the_head():
    problem = Study(open_case(ROOT / "cases" / "sheet_pile.toml")).problem
    assert problem.mean_value().responses["pumps"] == pytest.approx(0.5 * 2.0 * 4.0, rel=0.005)
    labels = [text.get_text() for text in setup(problem).figure.legends[0].texts]
    assert {"Material sand", "Support river: value given", "Limit state pumps: flow"} <= set(labels)


@pytest.mark.parametrize(
    ("lengths", "cells"), [([2, 1], [4, 2]), ([2, 1], [120, 60]), ([2, 1, 1], [4, 2, 2])]
)
@pytest.mark.parametrize("at", ["cells", "nodes"])
def test_values_are_drawn_where_they_lie(lengths, cells, at):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    mesh = box_mesh(lengths, cells)
    figure, (axes,) = mesh_figure(mesh)
    x = (mesh.centroids if at == "cells" else mesh.points)[:, 0]
    draw_values(axes, mesh, np.where(x < 1, -1.0, 1.0), "$x_$", at=at, colours="bwr")
    (canvas := FigureCanvasAgg(figure)).draw()
    red, green, blue = np.asarray(canvas.buffer_rgba())[..., :3].transpose(2, 0, 1).astype(int)
    reds, blues = np.nonzero(red - green > 150)[1], np.nonzero(blue - green > 150)[1]
    assert min(len(reds), len(blues)) > 5000
    assert np.median(blues) + 100 < np.median(reds)
