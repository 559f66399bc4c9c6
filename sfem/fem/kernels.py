"""Compiled loops over cells and samples. A coefficient or a vector with one row serves every sample.

The length of the tuple `axes` is the number of unknowns at a node, which the compiler then knows.
"""

import math

import numpy as np

from sfem.arrays import Floats, Ints
from sfem.compiled import kernel

COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "xz")
VON_MISES, MOHR_COULOMB = len(COMPONENTS), len(COMPONENTS) + 1

_kernel = kernel(fastmath={"contract"})


@_kernel
def _gradient(nodes: Ints, gradients: Floats, vector: Floats, axes: tuple, out: Floats) -> None:
    for i in range(len(axes)):
        for j in range(gradients.shape[1]):
            total = 0.0
            for a in range(len(nodes)):
                total += vector[nodes[a] * len(axes) + i] * gradients[a, j]
            out[i, j] = total


@_kernel
def add_forces(cells: tuple, first: Floats, last: Floats, vectors: Floats, axes: tuple, out: Floats) -> None:
    """Add ``K x`` for one block of `Cells`. `first` and `last` are lame and shear, or the conductivity twice."""
    nodes, gradients, weights, sites = cells
    size, dimension = len(axes), gradients.shape[3]
    slope = np.empty((size, dimension))
    for n in range(len(out)):
        lame, shear, vector = first[n % len(first)], last[n % len(last)], vectors[n % len(vectors)]
        for c in range(len(nodes)):
            for q in range(weights.shape[1]):
                _gradient(nodes[c], gradients[c, q], vector, axes, slope)
                trace = 0.0
                for i in range(size):
                    trace += slope[i, i]
                for i in range(size):
                    for j in range(dimension):
                        stress = shear[sites[c, q]] * slope[i, j]
                        if size > 1:
                            stress += shear[sites[c, q]] * slope[j, i] + (i == j) * lame[sites[c, q]] * trace
                        for a in range(nodes.shape[1]):
                            out[n, nodes[c, a] * size + i] += weights[c, q] * stress * gradients[c, q, a, j]


@_kernel
def add_energies(cells: tuple, left: Floats, right: Floats, axes: tuple, out: Floats) -> None:
    """Add the derivatives of ``left' K right`` by each coefficient at each site, into (coefficients, n, sites)."""
    nodes, gradients, weights, sites = cells
    size, dimension = len(axes), gradients.shape[3]
    a, b = np.empty((size, dimension)), np.empty((size, dimension))
    for n in range(out.shape[1]):
        one, other = left[n % len(left)], right[n % len(right)]
        for c in range(len(nodes)):
            for q in range(weights.shape[1]):
                _gradient(nodes[c], gradients[c, q], one, axes, a)
                _gradient(nodes[c], gradients[c, q], other, axes, b)
                volumetric = distortional = 0.0
                for i in range(size):
                    for j in range(dimension):
                        distortional += a[i, j] * b[i, j]
                        if size > 1:
                            distortional += a[i, j] * b[j, i]
                            volumetric += a[i, i] * b[j, j]
                out[0, n, sites[c, q]] += weights[c, q] * volumetric
                out[len(out) - 1, n, sites[c, q]] += weights[c, q] * distortional


@_kernel
def _outer_circle(xx: float, yy: float, zz: float, xy: float, yz: float, xz: float) -> tuple[float, float]:
    """The centre and radius of the largest of Mohr's circles, from the Lode angle."""
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    root = math.sqrt(((xx * xx + yy * yy + zz * zz) / 2 + xy * xy + yz * yz + xz * xz) / 3)
    if not root > 0:
        return mean, root
    third = xx * yy * zz + 2 * xy * yz * xz - xx * yz * yz - yy * xz * xz - zz * xy * xy
    angle = math.acos(min(1.0, max(-1.0, third / (2 * root**3)))) / 3
    high, low = math.cos(angle), math.cos(angle + 2 * math.pi / 3)
    return mean + root * (high + low), root * (high - low)


@_kernel
def measure_stresses(
    probes: tuple, material: tuple, solutions: Floats, measure: int, confined: float, axes: tuple, out: Floats
) -> None:
    """Fill (n, P) with a stress component, `VON_MISES` or `MOHR_COULOMB`.

    `probes` holds nodes (P, a), gradients (P, a, dimension) and sites (P,); `material` holds lame, shear, sin φ and
    c cos φ. `confined` is 0 in plane stress and 1 otherwise.
    """
    nodes, gradients, sites = probes
    size, one, two = np.uint64(len(axes)), np.uint64(1), np.uint64(2)
    for n in range(len(out)):
        u, row = solutions[n], out[n]
        lame, shear = material[0][n % len(material[0])], material[1][n % len(material[1])]
        sine, resistance = material[2][n % len(material[2])], material[3][n % len(material[3])]
        for p in range(len(row)):
            xx = yy = zz = xy = yz = xz = 0.0
            for a in range(nodes.shape[1]):
                first = np.uint64(nodes[p, a]) * size
                ux, uy, gx, gy = u[first], u[first + one], gradients[p, a, 0], gradients[p, a, 1]
                xx, yy, xy = xx + ux * gx, yy + uy * gy, xy + (ux * gy + uy * gx)
                if len(axes) == 3:
                    uz, gz = u[first + two], gradients[p, a, 2]
                    zz, yz, xz = zz + uz * gz, yz + (uy * gz + uz * gy), xz + (ux * gz + uz * gx)
            site = np.uint64(sites[p])
            swelling, mu = lame[site] * (xx + yy + zz), shear[site]
            xx, yy, zz = swelling + 2 * mu * xx, swelling + 2 * mu * yy, confined * swelling + 2 * mu * zz
            xy, yz, xz = mu * xy, mu * yz, mu * xz
            if measure == MOHR_COULOMB:
                if len(axes) == 3:
                    centre, radius = _outer_circle(xx, yy, zz, xy, yz, xz)
                else:
                    centre, radius = (xx + yy) / 2, math.sqrt((xx - yy) ** 2 / 4 + xy * xy)
                row[p] = radius + centre * sine[site] - resistance[site]
            elif measure == VON_MISES:
                normal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
                row[p] = math.sqrt(normal + 3 * (xy * xy + yz * yz + xz * xz))
            else:
                row[p] = (xx, yy, zz, xy, yz, xz)[measure]
