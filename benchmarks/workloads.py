"""The shipped cases at any size."""

import runpy
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DAM = ROOT / "cases/dam.toml"
DAM_GRIDS = {2_160: (54, 20), 21_760: (170, 64), 200_448: (522, 192), 1_002_240: (1160, 432)}


def dam_settings(folder: Path, cells: int, modes: int | None) -> dict[str, Any]:
    """The keys that put the dam on so many cells, with its field truncated or not.

    The mesh goes in `folder`.
    """
    path = folder / f"dam{cells}.msh"
    if not path.exists():
        make = runpy.run_path(str(ROOT / "meshes/make.py"))
        make["write_gmsh"](path, make["dam"](*DAM_GRIDS[cells]))
    return {"model.mesh": path.as_posix()} | ({"fields.W.modes": modes} if modes else {})


def block_case(cells: int) -> dict[str, Any]:
    """A cube of soil in ``cells**3`` hexahedra under a square load, with an untruncated field."""
    field = {
        "distribution": "lognormal",
        "mean": 20e3,
        "cov": 0.35,
        "correlation": "exponential",
        "length": 4.0,
    }
    return {
        "model": {"type": "solid", "mesh": {"box": [10.0] * 3, "cells": [cells] * 3}},
        "fields": {"E": field},
        "materials": {"clay": {"young": "E", "poisson": 0.3}},
        "supports": {"rock": {"on": "bottom", "fix": ["x", "y", "z"]}},
        "loads": {"raft": {"on": "top", "pressure": "100 * (max(abs(x - 5), abs(y - 5)) < 2.5)"}},
        "limit_states": {"settlement": {"response": "displacement_z", "min": -0.04}},
        "analyses": {"sampling": {"method": "monte_carlo"}},
    }
