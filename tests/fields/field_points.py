"""Points, meshes and exact moments for the tests of fields."""

import numpy as np
from scipy.stats import qmc

from sfem.calculus.quadrature import Quadrature
from sfem.fields.inputs import RandomInputs
from sfem.fields.random_field import RandomField
from sfem.probability.marginals import Normal

STANDARD = Normal(mean=0.0, std=1.0)


def grid(*counts):
    """The cells of the unit line, square or cube."""
    axes = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts), indexing="ij")
    return Quadrature(
        np.stack(axes, axis=-1).reshape(-1, len(counts)), np.full(axes[0].size, 1 / axes[0].size)
    )


def cloud(count, dimension, *, graded=False):
    """Irregular points in the unit box; graded ones crowd toward a corner, as beside a footing."""
    points, weights = qmc.Halton(dimension, seed=0).random(count), np.full(count, 1 / count)
    reach = points.max(axis=1) if graded else np.ones(count)
    return Quadrature(points * reach[:, None], weights * reach**dimension * (1 + graded))


def rows(across, up):
    """The cells of a mapped mesh of a trapezium."""
    unit = grid(across, up)
    s, t = unit.points.T
    return Quadrature(
        np.column_stack([0.45 * t + s * (1 - 0.9 * t), t]), unit.weights * (1 - 0.9 * t)
    )


def inputs_of(sites, kernel, marginal=STANDARD, **options):
    return RandomInputs({}, {"f": RandomField(marginal, kernel, **options)}, None, {"f": sites})


def field_of(sites, kernel, marginal=STANDARD, **options):
    return inputs_of(sites, kernel, marginal, **options).fields["f"]


def exact(kernel, sites, chosen=slice(None)):
    """Rows of the correlation matrix."""
    return kernel.correlation(sites.points[chosen, None] - sites.points)


def normal_covariance(field):
    """The whole covariance of the normal field, from its response to each variable in turn."""
    matrix = field.normal_map.apply(np.eye(field.dimension))
    return matrix.T @ matrix


def at(*points):
    return Quadrature(points, np.ones(len(points)), spans=0.0)


def moments(inputs):
    """The mean and covariance of all the fields' scores, from their response to each variable."""
    mean = np.hstack(list(inputs.scores(np.zeros((1, inputs.dimension))).values()))
    matrix = np.hstack(list(inputs.scores(np.eye(inputs.dimension)).values())) - mean
    return mean[0], matrix.T @ matrix
