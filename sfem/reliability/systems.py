"""Systems of half-spaces: the multinormal probability, Ditlevsen's bounds, and each input's share."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.calculus.quadrature import gauss_legendre
from sfem.probability.variables import lower_factor
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import DesignPoint, SystemResult, reliability_index

_TIGHT = 1e-5  # bounds this close need no integration
_POINTS = 16384


def series_system(points: Sequence[DesignPoint]) -> SystemResult:
    """The probability that any of the design points' tangent half-spaces fails, with Ditlevsen's bounds."""
    betas, correlation = _sorted(points)
    low, high = _ditlevsen(betas, correlation)
    pf = (
        (low + high) / 2
        if high - low <= _TIGHT * high
        else float(np.clip(contributions(points).sum(), low, high))
    )
    beta = float(betas[0]) if len(points) == 1 else reliability_index(pf)
    return SystemResult(pf=pf, beta=beta, pf_bounds=(low, high))


class Polyhedron(NamedTuple):
    """The points with ``alphas @ u >= betas``, for (m,) distances and (m, d) unit normals."""

    betas: Floats
    alphas: Floats

    def reliability_index(self) -> float:
        """The reliability index of its probability."""
        if len(self.betas) == 1:
            return float(self.betas[0])
        return -float(special.ndtri(np.clip(_covering([self], 0)[0], 1e-300, 1 - 1e-16)))


def union_of_polyhedra(polyhedra: Sequence[Polyhedron]) -> SystemResult:
    """The probability that any fails, between that of the likeliest and the sum of them all."""
    own, alone = np.array([_covering(polyhedra, index) for index in range(len(polyhedra))]).T
    bounds = float(own.max()), min(float(own.sum()), 1.0)
    pf = float(np.clip(alone.sum(), *bounds))
    return SystemResult(pf=pf, beta=reliability_index(pf), pf_bounds=bounds)


def contributions(points: Sequence[DesignPoint]) -> Floats:
    """For each point, the probability that it fails while no nearer one does. These sum to the system's.

    Each term is conditioned on its own failure first, so that it keeps its relative accuracy in the far tail.
    """
    betas, correlation = _sorted(points)
    terms = special.ndtr(-betas)
    if len(points) == 2:
        terms[1] = max(terms[1] - _joint(betas, correlation)[0, 1], 0.0)
    elif len(points) > 2:
        uniforms = _lattice(len(points), 8192 if len(points) <= 12 else 512)
        for last in range(1, len(points)):
            order = [last, *np.argsort(-correlation[last, :last], kind="stable")]
            terms[last] *= _others_safe(betas[order], correlation[np.ix_(order, order)], uniforms)
    return terms[np.argsort(_order(points))]


def importance(limit_state: LimitState, points: Sequence[DesignPoint]) -> dict[str, float]:
    """Each input's part of the squared normals, averaged over the points by their probabilities."""
    weights = special.softmax(special.log_ndtr([-point.beta for point in points]))
    return shares(limit_state, weights @ np.square([point.alpha for point in points]))


def shares(limit_state: LimitState, effects: Floats) -> dict[str, float]:
    """The (d,) effects of the standard normal variables, summed for each named input and scaled to sum to one."""
    sums = {name: max(float(effects[part].sum()), 0.0) for name, part in limit_state.inputs.items()}
    total = sum(sums.values())
    return {name: each / total for name, each in sums.items()} if total > 0 else {}


def _covering(polyhedra: Sequence[Polyhedron], index: int) -> tuple[float, float]:
    """One polyhedron's probability, and the same with each point's divided by the number of polyhedra that hold it.

    The second sums to the union's (Karp and Luby, 1983). Points are drawn within it by Genz's separation of variables.
    """
    betas, alphas = (
        each[np.argsort(-polyhedra[index].betas, kind="stable")] for each in polyhedra[index]
    )
    others = [each for number, each in enumerate(polyhedra) if number != index]
    normals = np.vstack([alphas, *(each.alphas for each in others)])
    factor = np.array(
        np.linalg.qr(normals.T)[1].T, dtype=float
    )  # the planes, in a basis of the space that they span
    factor *= np.where(np.diag(factor) < 0, -1, 1)
    uniforms = np.clip(_lattice(factor.shape[1], _POINTS), 1e-12, 1 - 1e-12)
    z, weights = special.ndtri(uniforms), np.ones(_POINTS)
    for row, beta in enumerate(betas):
        if row < factor.shape[1] and factor[row, row] > 1e-6:
            room = special.ndtr((factor[row, :row] @ z[:row] - beta) / factor[row, row])
            z[row], weights = (
                -special.ndtri(np.maximum(uniforms[row] * room, 1e-300)),
                weights * room,
            )
        else:
            weights = weights * (factor[row] @ z >= beta - 1e-9)
    holders, first = np.ones(_POINTS), len(betas)
    for each in others:
        holders += (factor[first : first + len(each.betas)] @ z >= each.betas[:, None] - 1e-9).all(
            axis=0
        )
        first += len(each.betas)
    return float(weights.mean()), float((weights / holders).mean())


def _order(points: Sequence[DesignPoint]) -> list[int]:
    return sorted(range(len(points)), key=lambda index: points[index].beta)


def _sorted(points: Sequence[DesignPoint]) -> tuple[Floats, Floats]:
    """The indices in rising order, and the correlation of their margins."""
    ordered = [points[index] for index in _order(points)]
    alphas = np.array([point.alpha / np.linalg.norm(point.alpha) for point in ordered])
    return np.array([point.beta for point in ordered]), np.clip(alphas @ alphas.T, -1, 1)


def _joint(betas: Floats, correlation: Floats) -> Floats:
    """The probability that both of each pair fail, by Sheppard's integral over the correlation."""
    nodes, weights = gauss_legendre(96)
    angles, first, second = np.arcsin(correlation), betas[:, None, None], betas[None, :, None]
    sines = np.sin(angles[..., None] * nodes)
    density = np.exp(-((first - second * sines) ** 2) / (2 * (1 - sines**2)) - second**2 / 2) / (
        2 * np.pi
    )
    single = special.ndtr(-betas)
    return np.clip(
        np.outer(single, single) + angles * (density @ weights), 0, np.minimum.outer(single, single)
    )


def _ditlevsen(betas: Floats, correlation: Floats) -> tuple[float, float]:
    single, earlier = special.ndtr(-betas), np.tril(_joint(betas, correlation), -1)
    high = min(float((single - earlier.max(axis=1)).sum()), 1.0)
    return min(float(np.maximum(single - earlier.sum(axis=1), 0).sum()), high), high


def _lattice(dimension: int, count: int) -> Floats:
    """Richtmyer's points (dimension, count), folded. Sobol's would do as well, but take a second to import."""
    primes = (
        n for n in itertools.count(2) if all(n % factor for factor in range(2, math.isqrt(n) + 1))
    )
    roots = np.sqrt(list(itertools.islice(primes, dimension)))
    return np.abs(2 * (np.outer(roots, np.arange(count) + 0.5) % 1) - 1)


def _others_safe(betas: Floats, correlation: Floats, uniforms: Floats) -> float:
    """The probability that all but the first are safe, given that it fails, by Genz's separation of variables."""
    factor = lower_factor(correlation + 1e-11 * np.eye(len(betas)))
    z, safe = np.zeros((len(betas), uniforms.shape[1])), np.ones(uniforms.shape[1])
    z[0] = -special.ndtri_exp(np.log1p(-uniforms[0]) + special.log_ndtr(-betas[0]))
    for row in range(1, len(betas)):
        room = special.ndtr(
            (betas[row] - factor[row, :row] @ z[:row]) / max(factor[row, row], 1e-9)
        )
        safe *= room
        z[row] = special.ndtri(np.maximum(uniforms[row] * room, 1e-300))
    return float(safe.mean())
