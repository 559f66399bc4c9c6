"""Small models for the tests of the surrogates."""

from functools import cache

import numpy as np
import skfem
from scipy.spatial import Delaunay

from sfem.fields.kernels import Exponential
from sfem.fields.random_field import RandomField
from sfem.mesh.box import box_mesh
from sfem.mesh.read import as_mesh
from sfem.models.continuum.model import Diffusion, PlaneStrain, PlaneStress, Solid
from sfem.models.description.limits import Limit
from sfem.models.description.loads import Traction
from sfem.models.description.material import Material
from sfem.models.description.supports import Fixed, Prescribed
from sfem.probability.marginals import Gumbel, LogNormal, Normal, Uniform
from sfem.study.case import open_case


def plate_case(limit=2.1, cells=16, **field):
    stiffness = {
        "distribution": "squared_normal",
        "mean": 1.0,
        "std": 0.2,
        "correlation_of": "field",
    }
    stiffness |= {"correlation": "separable_exponential", "length": 1.0}
    stiffness |= {"expansion": "non_gaussian", "gaussian_modes": 3, "modes": 6} | field
    return {
        "model": {"type": "plane_stress", "mesh": {"box": [1.0, 1.0], "cells": [cells, cells]}},
        "fields": {
            "stiffness": {key: value for key, value in stiffness.items() if value is not None}
        },
        "materials": {"plate": {"young": "stiffness", "poisson": 0.3}},
        "supports": {"clamp": {"on": "left", "fix": ["x", "y"]}},
        "loads": {"tension": {"on": "right", "traction": [1.0, 0.0]}},
        "limit_states": {"elongation": {"response": "displacement_x", "max": limit}},
    }


@cache
def plate(limit=2.1, cells=16, **field):
    return open_case(plate_case(limit, cells, **field)).checked().build().limit_state


def unstructured(**choices):
    """The unit square in irregular triangles, held on the left."""
    rng = np.random.default_rng(3)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 7)] * 2), axis=-1).reshape(-1, 2)
    points += rng.uniform(-0.05, 0.05, points.shape) * ((points > 0) & (points < 1))
    mesh = as_mesh(skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy()))
    return PlaneStrain(mesh, supports=[Fixed(where="x == 0")], **choices)


def field(mean, modes, **options):
    return RandomField(
        LogNormal(mean=mean, cov=0.3), Exponential(length=1.0), modes=modes, **options
    )


@cache
def two_materials():
    """Two fields and a random load, with limits on a displacement and on a stress."""
    model = unstructured(
        materials=[
            Material(where="y < 0.5", young=field(1.0, 3), poisson=0.3),
            Material(where="y >= 0.5", young=field(3.0, 2, expansion="non_gaussian"), poisson=0.2),
        ],
        loads=[Traction(None, (Gumbel(mean=1.0, cov=0.1), 0.0), where="x == 1")],
    )
    strength = LogNormal(mean=2.4, cov=0.1)
    return model.limit_state(
        {"sway": Limit("displacement_x", max=2.0), "yield": Limit("von_mises", max=strength)}
    )


@cache
def cubic_load():
    """Two fixed materials, so that the displacement is a polynomial in the load's variables."""
    return unstructured(
        materials=[
            Material(where="y < 0.5", young=1.0, poisson=0.3),
            Material(where="y >= 0.5", young=3.0, poisson=0.2),
        ],
        loads=[Traction(None, ("a * b * c + a**3", "b**2 * y - c"), where="x == 1")],
        variables={
            "a": Normal(mean=0.0, std=1.0),
            "b": Uniform(lower=-1.0, upper=2.0),
            "c": Normal(mean=0.2, std=0.5),
        },
    ).exceeds("displacement_y", 9.0)


@cache
def seepage():
    """A random head drives a flow."""
    supports = [Prescribed("left", Gumbel(mean=1.0, cov=0.1)), Prescribed("right", 0.0)]
    model = Diffusion(box_mesh([1.0, 1.0], [6, 6]), conductivity=field(1.0, 3), supports=supports)
    return model.exceeds("flow", 1.8, on="right")


@cache
def block():
    """A solid whose Poisson's ratio is random too, so that its coefficients are not affine."""
    model = Solid(
        box_mesh([1.0, 1.0, 1.0], [2, 2, 2]),
        young=field(1.0, 4),
        poisson=Uniform(lower=0.1, upper=0.4),
        supports=[Fixed("bottom")],
        loads=[Traction("top", (0.2, 0.0, -1.0))],
    )
    return model.exceeds("displacement", 3.2)


@cache
def bar():
    """A uniform bar: u = load / young at its end, whose logarithm is normal."""
    model = PlaneStress(
        box_mesh([1.0, 1.0], [2, 2]),
        young=LogNormal(mean=1.0, cov=0.3),
        poisson=0.0,
        supports=[Fixed("left")],
        loads=[Traction("right", (LogNormal(mean=1.0, cov=0.2), 0.0))],
    )
    return model.exceeds("displacement_x", 3.0)
