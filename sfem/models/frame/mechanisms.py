"""The rigid-plastic mechanisms of a frame, from the kinematic linear programme.

The programme gives the weakest mechanism for one pattern of loads and strengths. Any other
mechanism leaves at least one of that mechanism's hinges locked, so locking each in turn and solving
again reaches them all.
"""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from sfem.basics.arrays import Floats
from sfem.models.frame.structure import Structure

_WINDOW = 3.0
"""A mechanism whose β is within this of the least is likely, and is branched on first."""
_FEWEST_KEPT = 24
_WEAKENED = 0.3
"""The factor on one member's strength, in a pattern that is to make that member fail."""
_TURNING = 1e-7
"""A hinge counts as turning if its rotation is at least this fraction of the largest."""


@dataclass(frozen=True, eq=False)
class Mechanism:
    """A rigid-plastic motion with one degree of freedom.

    It collapses where ``abs(rotation) @ strengths <= work @ loads``.

    Attributes
    ----------
    rotation
        The rotation of each hinge, scaled so that the largest has the magnitude 1.
    work
        The work done by a unit of each load.
    """

    rotation: Floats
    work: Floats

    @property
    def hinges(self) -> tuple[int, ...]:
        """The indices of the hinges that turn."""
        return tuple(np.flatnonzero(self.rotation).tolist())

    @property
    def key(self) -> bytes:
        """The signs of the rotations, which identify the mechanism."""
        return np.sign(self.rotation).astype(np.int8).tobytes()


class KinematicProgramme:
    """The linear programme of the upper-bound theorem: least dissipation for unit external work.

    Its unknowns are the hinges' positive rotations, their negative ones, and the displacements.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        beams = structure.beams
        motions = sparse.diags_array(beams.units).tocsr()[:, ~beams.fixed]
        kinks = sparse.eye_array(len(structure.ends)).tocsr()[:, structure.hinged]
        # Compatibility: the members bend only at their hinges, and do not stretch.
        blocks = [
            [-kinks, kinks, beams.bending @ motions],
            [None, None, beams.stretching @ motions],
        ]
        self._compatible = sparse.block_array(blocks, format="csr")
        self._forces = motions.T @ structure.forces

    def weakest(
        self, strengths: Floats, loads: Floats, locked: Iterable[int] = ()
    ) -> Mechanism | None:
        """Return the mechanism with the least load factor in which no `locked` hinge turns.

        Return None if there is no such mechanism.
        """
        count = len(strengths)
        forces = self._forces @ loads
        if not (loads @ self._structure.elastic).any():
            return None
        # The equations are compatibility and unit work. A locked hinge has an upper bound of 0.
        matrix = sparse.vstack(
            [self._compatible, np.r_[np.zeros(2 * count), forces / np.abs(forces).max()][None]]
        )
        right = np.r_[np.zeros(matrix.shape[0] - 1), 1.0]
        lower = np.r_[np.zeros(2 * count), np.full(len(forces), -np.inf)]
        upper = np.full(matrix.shape[1], np.inf)
        upper[[hinge + sense for hinge in locked for sense in (0, count)]] = 0
        cost = np.r_[strengths, strengths, 0 * forces] / strengths.max()
        solution = optimize.milp(cost, constraints=(matrix, right, right), bounds=(lower, upper)).x
        if solution is None:
            return None
        # Normalise the rotations, and remove rounding error from them and from the work.
        rotation = solution[:count] - solution[count : 2 * count]
        rotation = rotation / np.abs(rotation).max()
        rotation[np.abs(rotation) < _TURNING] = 0
        work = self._structure.elastic @ rotation
        significant = np.abs(work) > _TURNING * np.abs(self._structure.elastic).max(axis=1)
        return Mechanism(rotation, work * significant)

    def load_factor(self, strengths: Floats, loads: Floats) -> float:
        """Return the rigid-plastic collapse load factor; infinite if there is no mechanism."""
        found = self.weakest(strengths, loads)
        if found is None:
            return np.inf
        return float(np.abs(found.rotation) @ strengths / (found.work @ loads))


def find_mechanisms(
    structure: Structure,
    strengths: Floats,
    loads: Floats,
    scatter: Floats,
    index: Callable[[Mechanism], float],
) -> list[Mechanism]:
    """Return the mechanisms that matter for reliability, the most probable first.

    Parameters
    ----------
    strengths, loads, scatter
        The mean strengths and loads, and the loads' standard deviations.
    index
        A mechanism's approximate reliability index.
    """
    patterns = list(_trial_patterns(structure, strengths, loads, scatter))
    found, weakest = _explore(
        KinematicProgramme(structure), patterns, index, budget=len(patterns) + 150
    )
    indices = {key: index(mechanism) for key, mechanism in found.items()}
    ranked = sorted((key for key in found if np.isfinite(indices[key])), key=indices.__getitem__)
    # Keep each pattern's weakest. Add the best of those that are likely, or in which no mean load
    # does negative work.
    others = [
        key
        for key in ranked
        if key not in weakest
        and (indices[key] < indices[ranked[0]] + _WINDOW or min(found[key].work * loads) >= 0)
    ]
    kept = weakest.union(others[: max(_FEWEST_KEPT - len(weakest), len(weakest) // 2)])
    return [found[key] for key in ranked if key in kept]


def _trial_patterns(
    structure: Structure, strengths: Floats, loads: Floats, scatter: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield pairs of strengths and loads that bring out different mechanisms.

    They are the means, each load alone or at an extreme value, and each member weakened. `scatter`
    holds the loads' standard deviations. The extreme is four standard deviations from the mean, and
    a weakened member keeps 30% of its strength.
    """
    yield strengths, loads
    for alone, mean, std in zip(np.eye(len(loads)), loads, scatter, strict=True):
        for sense in (1, -1):
            if sense * mean + 5 * std > 0:
                yield strengths, sense * alone
                if 4 * std > abs(mean):
                    yield strengths, loads + 4 * std * sense * alone
    for member in structure.layout.members:
        yield strengths * np.where(np.equal(structure.members, member), _WEAKENED, 1), loads


def _explore(
    programme: KinematicProgramme,
    patterns: list[tuple[Floats, Floats]],
    index: Callable[[Mechanism], float],
    budget: int,
) -> tuple[dict[bytes, Mechanism], set[bytes]]:
    """Search for mechanisms by locking hinges, with at most `budget` linear programmes.

    The search is breadth first, and takes likely mechanisms before the rest. Returns all the
    mechanisms by their keys, and the keys of each pattern's weakest. A pattern is a pair of
    strengths and loads, and `index` gives a mechanism's approximate β.
    """
    found: dict[bytes, Mechanism] = {}
    weakest: set[bytes] = set()
    seen: set[tuple[int, frozenset[int]]] = set()
    order = itertools.count()
    smallest = np.inf
    # An item is (unlikely, depth, β of its parent, tie-breaker, pattern, locked hinges).
    queue = [
        (False, 0, 0.0, next(order), pattern, frozenset[int]()) for pattern in range(len(patterns))
    ]
    for _ in range(budget):
        if not queue:
            break
        *_, pattern, locked = heapq.heappop(queue)
        mechanism = programme.weakest(*patterns[pattern], locked)
        if mechanism is None or (not locked and mechanism.key in weakest):
            continue
        found.setdefault(mechanism.key, mechanism)
        if not locked:
            weakest.add(mechanism.key)
        beta = index(mechanism)
        smallest = min(smallest, beta)
        for next_locked in (locked | {hinge} for hinge in mechanism.hinges):
            if (pattern, next_locked) not in seen:
                seen.add((pattern, next_locked))
                heapq.heappush(
                    queue,
                    (
                        beta > smallest + _WINDOW,
                        len(next_locked),
                        beta,
                        next(order),
                        pattern,
                        next_locked,
                    ),
                )
    return found, weakest
