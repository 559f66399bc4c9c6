"""Small cases that the tests of the upper floors share."""

import copy
import math
from pathlib import Path

import tomli_w

ROOT = Path(__file__).parents[1]

LINEAR = {
    "title": "Resistance against load",
    "model": {"type": "formula"},
    "variables": {
        "R": {"distribution": "normal", "mean": 10.0, "std": 1.5},
        "S": {"distribution": "normal", "mean": 5.0, "std": 2.0},
    },
    "limit_states": {"margin": {"g": "R - S"}},
    "analyses": {
        "form": {"method": "form"},
        "sampling": {"method": "monte_carlo", "samples": 20_000},
    },
}
BETA = 5 / math.hypot(1.5, 2)

BAR = {
    "model": {"type": "plane_stress", "mesh": {"box": [2.0, 1.0], "cells": [8, 4]}},
    "fields": {
        "E": {
            "distribution": "lognormal",
            "mean": 1.0,
            "cov": 0.2,
            "correlation": "exponential",
            "length": 2.0,
        }
    },
    "materials": {"bar": {"young": "E", "poisson": 0.3}},
    "supports": {"clamp": {"on": "left", "fix": ["x", "y"]}},
    "loads": {"pull": {"on": "right", "traction": [1.0, 0.0]}},
    "limit_states": {"stretch": {"response": "displacement_x", "max": 2.8}},
    "analyses": {"sampling": {"method": "monte_carlo", "samples": 4_000}},
}


def changed(case, **sections):
    return copy.deepcopy(case) | sections


def written(folder, case=LINEAR, name="case.toml"):
    path = folder / name
    path.write_text(tomli_w.dumps(case), "utf-8")
    return path
