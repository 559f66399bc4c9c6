"""The rigid-plastic mechanisms of a frame, from the kinematic linear programme.

The programme gives the weakest mechanism for one pattern of loads and strengths. Any other mechanism leaves at least
one of its hinges locked, so locking each in turn and solving again reaches them all.
"""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from sfem.basics.arrays import Floats
from sfem.models.frame.structure import Structure

_WINDOW = 3.0  # of beta above the smallest, within which a mechanism is branched on first
_FEWEST_KEPT = 24
_WEAKENED = 0.3
_TURNING = 1e-7


@dataclass(frozen=True, eq=False)
class Mechanism:
    """A motion with one degree of freedom, which collapses where ``abs(rotation) @ strengths <= work @ loads``.

    Attributes
    ----------
    rotation
        Of each hinge; the largest has the size one.
    work
        Of a unit of each load.
    """

    rotation: Floats
    work: Floats

    @property
    def hinges(self) -> tuple[int, ...]:
        """Those that turn."""
        return tuple(np.flatnonzero(self.rotation).tolist())

    @property
    def key(self) -> bytes:
        """The same for equal mechanisms."""
        return np.sign(self.rotation).astype(np.int8).tobytes()


class Programme:
    """Least dissipation for unit work, over the displacements and the hinges' rotations in either sense."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        beams = structure.beams
        motions = sparse.diags_array(beams.units).tocsr()[:, ~beams.fixed]
        kinks = sparse.eye_array(len(structure.ends)).tocsr()[:, structure.hinged]
        blocks = [
            [-kinks, kinks, beams.bending @ motions],
            [None, None, beams.stretching @ motions],
        ]
        self._compatible = sparse.block_array(blocks, format="csr")
        self._forces = motions.T @ structure.forces

    def weakest(
        self, strengths: Floats, loads: Floats, locked: Iterable[int] = ()
    ) -> Mechanism | None:
        """The mechanism with the least load factor in which no `locked` hinge turns; None where there is none."""
        count, forces = len(strengths), self._forces @ loads
        if not (loads @ self._structure.elastic).any():
            return None
        matrix = sparse.vstack(
            [self._compatible, np.r_[np.zeros(2 * count), forces / np.abs(forces).max()][None]]
        )
        right = np.r_[np.zeros(matrix.shape[0] - 1), 1.0]
        lower, upper = (
            np.r_[np.zeros(2 * count), np.full(len(forces), -np.inf)],
            np.full(matrix.shape[1], np.inf),
        )
        upper[[hinge + sense for hinge in locked for sense in (0, count)]] = 0
        cost = np.r_[strengths, strengths, 0 * forces] / strengths.max()
        solution = optimize.milp(cost, constraints=(matrix, right, right), bounds=(lower, upper)).x
        if solution is None:
            return None
        rotation = solution[:count] - solution[count : 2 * count]
        rotation = rotation / np.abs(rotation).max()
        rotation[np.abs(rotation) < _TURNING] = 0
        work = self._structure.elastic @ rotation
        return Mechanism(
            rotation, work * (np.abs(work) > _TURNING * np.abs(self._structure.elastic).max(axis=1))
        )

    def load_factor(self, strengths: Floats, loads: Floats) -> float:
        """The rigid-plastic collapse load factor."""
        found = self.weakest(strengths, loads)
        return (
            np.inf
            if found is None
            else float(np.abs(found.rotation) @ strengths / (found.work @ loads))
        )


def find_mechanisms(
    structure: Structure,
    strengths: Floats,
    loads: Floats,
    scatter: Floats,
    index: Callable[[Mechanism], float],
) -> list[Mechanism]:
    """The mechanisms that matter, the most probable first.

    Parameters
    ----------
    strengths, loads, scatter
        The mean strengths and loads, and the loads' standard deviations.
    index
        A mechanism's approximate reliability index.
    """
    patterns = list(_patterns(structure, strengths, loads, scatter))
    found, weakest = _explore(Programme(structure), patterns, index, budget=len(patterns) + 150)
    indices = {key: index(mechanism) for key, mechanism in found.items()}
    ranked = sorted((key for key in found if np.isfinite(indices[key])), key=indices.__getitem__)
    others = [
        key
        for key in ranked
        if key not in weakest
        and (indices[key] < indices[ranked[0]] + _WINDOW or min(found[key].work * loads) >= 0)
    ]
    kept = weakest.union(others[: max(_FEWEST_KEPT - len(weakest), len(weakest) // 2)])
    return [found[key] for key in ranked if key in kept]


def _patterns(
    structure: Structure, strengths: Floats, loads: Floats, scatter: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Strengths and loads that bring out different mechanisms: the means, each load alone or extreme, weak members."""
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
    programme: Programme,
    patterns: list[tuple[Floats, Floats]],
    index: Callable[[Mechanism], float],
    budget: int,
) -> tuple[dict[bytes, Mechanism], set[bytes]]:
    """Branch breadth first, likely mechanisms before the rest. Returns all, and the weakest of each pattern."""
    found: dict[bytes, Mechanism] = {}
    weakest: set[bytes] = set()
    seen: set[tuple[int, frozenset[int]]] = set()
    order, smallest = itertools.count(), np.inf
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
        for more in (locked | {hinge} for hinge in mechanism.hinges):
            if (pattern, more) not in seen:
                seen.add((pattern, more))
                heapq.heappush(
                    queue, (beta > smallest + _WINDOW, len(more), beta, next(order), pattern, more)
                )
    return found, weakest
