"""The regions in which a library of mechanisms fails, found by the general probes with no solve."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import distance

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.models.collapse.library import Library
from sfem.reliability.design_points import probes
from sfem.reliability.design_points.finder import Finder
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import DesignPoint
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.settings import SETTINGS
from sfem.runtime.parallel import Batch, Task

FARTHEST_REACH = 9.0
"""No probe looks further than this. A half-space there holds a probability of 1e-19."""

_SAME_POINT = 0.4  # the distance within which one centre serves two design points
_SAME_REGION = 0.8  # the least cosine between two design points of one region
_MOST_CENTRES = 400
_ADOPTED = 4  # design points that the general search probes beside
_PLAIN_SHARE = 0.05  # of the samples, drawn from the inputs' own distribution
_EQUAL_SHARE = 0.15  # of the samples, divided equally among the limit states


class Centres(NamedTuple):
    """Points at which failure is locally most probable, and at which samples are centred.

    Each stands for the half-space beyond its tangent plane, which is normal to it.

    Attributes
    ----------
    u, limit_states
        The (m, d) points, and the (m,) number of the limit state that fails at each.
    """

    u: Floats
    limit_states: Ints

    @classmethod
    def joined(cls, parts: Iterable["Centres"]) -> "Centres":
        """Join sets of centres, the nearest to the origin first, and leave out repeated points."""
        u, limit_states = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        repeats = (distance.cdist(u, u) < _SAME_POINT) & (limit_states[:, None] == limit_states)
        kept: list[int] = []
        for row in np.argsort(np.linalg.norm(u, axis=1), kind="stable"):
            if not repeats[row, kept].any():
                kept.append(row)
        return cls(u[kept], limit_states[kept])

    @property
    def betas(self) -> Floats:
        """The (m,) distances from the origin."""
        return np.linalg.norm(self.u, axis=1)

    @property
    def reach(self) -> float:
        """The distance beyond which a further design point would add next to nothing to Pf.

        It follows from the least β, and is at most `FARTHEST_REACH`.
        """
        nearest = self.betas.min(initial=np.inf)
        return float(min(np.sqrt(nearest**2 + SETTINGS.reach), FARTHEST_REACH))

    def only(self, rows: Ints | Bools | slice) -> "Centres":
        """Select the centres that `rows` indexes."""
        return Centres(self.u[rows], self.limit_states[rows])

    def depths(self, u: Floats) -> Floats:
        """The (n, m) distances by which (n, d) points lie beyond each centre's tangent plane."""
        return u @ self.u.T / np.maximum(self.betas, 1e-9) - self.betas

    def explain(self, u: Floats) -> Bools:
        """True for each of (n, d) points that lies beyond, or just short of, a tangent plane."""
        return self.depths(u).max(axis=1, initial=-np.inf) > -SETTINGS.unexplained

    def leaders(self) -> Ints:
        """The row of the nearest centre of each region.

        A region is a set of centres of one limit state that lie in much the same direction.
        """
        betas = self.betas
        alike = self.u @ self.u.T >= _SAME_REGION * np.outer(betas, betas)
        alike &= self.limit_states[:, None] == self.limit_states
        kept: list[int] = []
        for row in np.argsort(betas, kind="stable"):
            if not alike[row, kept].any():
                kept.append(row)
        return np.array(kept, dtype=int)

    def distinct(self, most: int) -> "Centres":
        """Select each region's centre nearest to the origin, within `reach`; at most `most`."""
        leaders = self.only(self.leaders())
        reach = max(self.reach, self.betas.min(initial=0.0))
        return leaders.only(np.flatnonzero(leaders.betas <= reach)[:most])

    def density(self) -> Mixture:
        """Build the importance density: unit normals at the centres, and a defensive part.

        The defensive part is the inputs' own distribution. A centre's weight follows the square
        root of its probability, and every limit state gets some weight.
        """
        if not len(self.u):
            return Mixture.centred(self.u.shape[1])
        # Keep the leader of every region, and then the nearest of the others.
        rows = np.argsort(~np.isin(np.arange(len(self.u)), self.leaders()), kind="stable")
        centres = self.only(rows[:_MOST_CENTRES])

        # Divide most samples by the root of Φ(-β), and the rest equally among the limit states.
        log_roots = special.log_ndtr(-centres.betas) / 2
        shares = (1 - _EQUAL_SHARE) * special.softmax(log_roots)
        within_reach = centres.betas <= max(FARTHEST_REACH, centres.betas.min())
        served = np.unique(centres.limit_states[within_reach])
        for number in served:
            members = centres.limit_states == number
            shares[members] += _EQUAL_SHARE / len(served) * special.softmax(log_roots[members])
        kept = shares > 1e-4 * shares.max()
        normals = Mixture(centres.u[kept], np.ones(kept.sum()), shares[kept] / shares[kept].sum())
        plain = Mixture.centred(self.u.shape[1])
        return Mixture.joined([(1 - _PLAIN_SHARE, normals), (_PLAIN_SHARE, plain)])


class _LibraryLimitState(LimitState):
    """The margins of a library as a limit state, for the general search. It counts no runs."""

    is_model = False

    def __init__(self, library: Library) -> None:
        self._library = library
        self.dimension = library.model.dimension
        self.inputs = library.model.inputs
        self.limit_states = library.model.limit_states
        self.batch_size = 256
        self.run_cost = 16.0

    def input_direction(self, name: str) -> Floats:
        return self._library.model.input_direction(name)

    def _components(self, u: Floats) -> Floats:
        """The (n, k) margins by the library's weakest mechanisms."""
        return self._library.margins(u)

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        """The library's (n,) margins and (n, d) gradients, of one limit state or of the least."""
        if component is not None or len(self.limit_states) == 1:
            return self._library.linearised(component or 0, u)
        g, gradients = self._jacobian(u, self._components(u).argmin(axis=1)[:, None])
        return g[:, 0], gradients[:, 0]

    def _map(
        self, task: Task, items: Iterable[Any], sizes: Iterable[int] | None = None
    ) -> Iterator[Batch]:
        """Run in this process, since a batch costs less than sending or storing it."""
        return (dict(task(self, item)) for item in items)


def mechanism_centres(library: Library) -> Centres:
    """The design point of each mechanism of a library, which `Library.located` must have found.

    Mechanisms that have none, and near repeats, are left out. The nearest to the origin is first.
    """
    parts = []
    for number, points in enumerate(library.points):
        found = points[~np.isnan(points[:, 0])]
        parts.append(Centres(found, np.full(len(found), number)))
    return Centres.joined(parts)


def further_centres(
    library: Library, known: Centres, failing: Floats, wide: int, seed: int
) -> Centres:
    """Search a library for design points (centres) of failure that the `known` ones do not cover.

    The general search first follows the (n, d) `failing` points that were met elsewhere. It then
    tries the tails of every input, `wide` widely spread points, and, beside each design point, the
    inputs that have no effect there. That finds what HL-RF cannot: jumps, second design points and
    corners.

    Returns the new centres alone, or just the origin if that fails.
    """
    state = _LibraryLimitState(library)
    finder = Finder(state, seed, SETTINGS.sampling_tolerance, for_sampling=True)
    if not finder.origin.min() > 0:  # failure is common, and plain samples find it
        return Centres(np.zeros((1, state.dimension)), finder.origin.argmin(keepdims=True))

    # Every known tangent plane explains probes, but only a few count as regions.
    known = known.only(known.betas > 0)
    finder.adopt(_design_points(known.distinct(_ADOPTED)))
    adopted = set(finder.points)
    finder.planes = _design_points(known)
    with np.errstate(all="ignore"):
        finder.probing.follow(failing)
        finder.probe_only(wide, known.reach)
    found = [point.u for point in finder.points if point not in adopted]
    u = np.reshape([*found, *finder.strays], (-1, state.dimension))
    centres = _labelled(library, u)

    # The search gives up after a few fruitless tries. Any failing point that it has left gets a
    # centre where the ray from the origin to that point enters the failure domain.
    every = Centres.joined([known, centres])
    left = failing[~every.explain(failing)]
    if len(left):
        left = left[library.margins(left).min(axis=1) <= 0]
    if len(left):
        crossings = probes.crossings(state, left, _labelled(library, left).limit_states)
        on_rays = Centres(crossings.u, crossings.components)
        centres = Centres.joined([centres, on_rays.only(on_rays.betas < every.reach)])
    return centres


def _labelled(library: Library, u: Floats) -> Centres:
    """Make centres of (m, d) points, each with the limit state whose margin is least there."""
    if not len(u):
        return Centres(u, np.empty(0, dtype=int))
    return Centres(u, library.margins(u).argmin(axis=1))


def _design_points(centres: Centres) -> list[DesignPoint]:
    """Convert centres to the design points that the general search works with."""
    return [
        DesignPoint(beta=float(beta), u=u, alpha=u / beta, component=int(number))
        for u, number, beta in zip(centres.u, centres.limit_states, centres.betas, strict=True)
    ]
