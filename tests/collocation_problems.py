"""A box, a smooth function and points in it, for the tests of collocation."""

import numpy as np

from sfem.collocation.box import Box


def cube(dimension):
    return Box(-np.ones(dimension), np.ones(dimension))


def smooth(points):
    return np.column_stack(
        [np.exp(points @ np.linspace(0.2, 0.6, points.shape[1])), np.cos(points.sum(axis=1))]
    )


def scattered(dimension, reach=1.0, count=200):
    return np.random.default_rng(0).uniform(-reach, reach, (count, dimension))
