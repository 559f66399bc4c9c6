"""Building the three kinds of collocation: on one Smolyak grid, on one for each element, and on an adaptive grid."""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError
from sfem.collocation.adaptive import Refinement
from sfem.collocation.box import Partition
from sfem.collocation.smolyak import MAX_NODES, SparseGrid, grid_size
from sfem.reliability.design_points.search import search
from sfem.surrogates.collocation_model import CollocationModel
from sfem.surrogates.multi_element import Element, MultiElement
from sfem.surrogates.pilot import Fit, Pilot

_LEAST_SAMPLES = 8
"""Of the pilot, in an element that gets a grid."""

_MOVES, _SETTLED = 4, 0.25  # of a partition, and the part of an interval below which it stays
_LEADING_POINTS = 4  # the design points that choose the axes
_STEP = 0.01  # of the differences, in standard deviations
_ADAPTIVE_LEVEL, _JUDGED = (
    5,
    1500,
)  # the highest level on one axis, and the pilot samples that steer


class GlobalGrid:
    """One Smolyak grid, on a box that suits levels up to `top`. Raising the level reuses all earlier model runs."""

    def __init__(self, nodes: CollocationModel, pilot: Pilot, top: int) -> None:
        self.nodes, self.pilot = nodes, pilot
        self.grid = nodes.grid(_admissible_samples(nodes, pilot), top)

    def fit(self, level: int) -> Fit:
        """The interpolant of a level, which is no lower than any asked for before."""
        interpolant = MultiElement(self.nodes, {0: Element(self.nodes, self.grid.raise_to(level))})
        description = f"global collocation of level {level}, on {len(self.grid):,} nodes in {_variables(self.nodes)}"
        return Fit(approximation=interpolant, description=description, pilot=self.pilot)


class LocalGrids:
    """An interval of one standard deviation around each design point, on the most sensitive axes, cuts the space.

    An element gets its own grid if samples fall in it. The cuts then follow the design points of the interpolant until
    they settle. Without a design point there is one element.
    """

    def __init__(self, nodes: CollocationModel, pilot: Pilot, axes: int, level: int) -> None:
        self.nodes, self.pilot, self._level = nodes, pilot, level
        self._samples = _admissible_samples(nodes, pilot)
        self.partition, self.grids = Partition({}), dict[int, SparseGrid]()
        self.settled = True
        if pilot.design_points:
            self.settled = self._follow(axes, level)
        else:
            self._lay_out()

    def fit(self) -> Fit:
        """The interpolants of all elements."""
        level = self._level
        each = {
            element: Element(self.nodes, grid.raise_to(level))
            for element, grid in self.grids.items()
        }
        interpolant = MultiElement(self.nodes, each, self.partition)
        elements = f"{len(self.grids)} of {int(np.prod(self.partition.shape))} elements"
        description = (
            f"local collocation of level {level} in {elements}, "
            f"on {sum(map(len, self.grids.values())):,} nodes in {_variables(self.nodes)}"
        )
        doubts = (
            ()
            if self.settled
            else ("The partition of the local collocation did not settle; raise its level.",)
        )
        return Fit(
            approximation=interpolant, description=description, pilot=self.pilot, shortfalls=doubts
        )

    def _follow(self, axes: int, level: int) -> bool:
        points = self.pilot.design_points
        spreads = self.nodes.variables(Pilot.around(self.nodes.model.dimension).u).std(axis=0)
        centres = self.nodes.variables(np.array([point.u for point in points]))
        chosen = _most_sensitive(self.nodes, centres[:_LEADING_POINTS], spreads)[:axes]
        for _ in range(_MOVES):
            self.partition = Partition.around(
                centres, {int(axis): spreads[axis] for axis in chosen}
            )
            self._lay_out()
            moved = centres.copy()
            for row, (point, element) in enumerate(
                zip(points, self.partition.locate(centres), strict=True)
            ):
                if element in self.grids:  # on that element's interpolant alone, which is smooth
                    alone = MultiElement(
                        self.nodes, {0: Element(self.nodes, self.grids[element].raise_to(level))}
                    )
                    if (found := search(alone, point.component, point.u, 0.01)).converged:
                        moved[row] = self.nodes.variables(found.u[None])[0]
            if (np.abs(moved - centres) <= _SETTLED * spreads)[:, chosen].all():
                return True
            centres = moved
        return False

    def _lay_out(self) -> None:
        """Make an empty grid for each element that holds enough samples, the fullest first, as far as they fit."""
        elements = self.partition.locate(self._samples)
        numbers, counts = np.unique(elements, return_counts=True)
        order = np.argsort(-counts, kind="stable")[
            : MAX_NODES // grid_size(self.nodes.dimension, self._level)
        ]
        kept = numbers[order[counts[order] >= min(_LEAST_SAMPLES, int(counts.max()))]]
        self.grids = {
            int(each): self.nodes.grid(self._samples[elements == each], self._level)
            for each in kept
        }


class AdaptiveGrid:
    """One grid, refined along the axes whose latest terms are largest near the limit."""

    def __init__(self, nodes: CollocationModel, pilot: Pilot, size: int) -> None:
        self.nodes, self.pilot = nodes, pilot
        self.grid = nodes.grid(
            _admissible_samples(nodes, pilot), 1 if grid_size(nodes.dimension, 2) > size else 2
        )
        self._refinement = Refinement(
            self.grid, nodes.admissible, max_level=_ADAPTIVE_LEVEL, max_nodes=size
        )
        self._judge = pilot.first(_JUDGED)
        self._points = nodes.variables(self._judge.u)

    def fit(self, tolerance: float) -> Fit:
        """Refine until the latest terms could change Pf by no more than this share of it, or the grid is full."""
        while True:
            interpolant = MultiElement(self.nodes, {0: Element(self.nodes, self.grid)})
            error, stakes = self._errors(interpolant)
            if error <= tolerance or not self._refinement.step(stakes):
                break
        description = (
            f"adaptive collocation on {len(self.grid):,} nodes in {_variables(self.nodes)}"
        )
        short = f"The adaptive grid stopped at {len(self.grid):,} nodes, short of its tolerance of {tolerance:g}."
        shortfalls = (short,) if error > tolerance else ()
        return Fit(
            approximation=interpolant,
            description=description,
            pilot=self.pilot,
            shortfalls=shortfalls,
        )

    def _errors(self, interpolant: MultiElement) -> tuple[float, Floats]:
        """The share of Pf that the unrefined terms put in doubt, and the size of each node's term near the limit."""
        element, margins = interpolant.elements[0], interpolant(self._judge.u)
        near = self._judge.near_the_limit(margins)
        sizes, errors, squares = (
            np.zeros(len(self.grid)),
            np.zeros(len(margins)),
            np.zeros(len(self.grid)),
        )
        for block in self._refinement.active:
            sizes[self.grid.rows[block]] = element.sizes[self.grid.rows[block]]
        for rows, functions in element.interpolant.basis.blocks(self._points[near]):
            errors[near[rows]] = np.sqrt(functions**2 @ sizes**2)
            squares += self._judge.weights[near[rows]] @ functions**2
        return self._judge.relative_error(margins, errors), sizes * np.sqrt(squares)


def _admissible_samples(nodes: CollocationModel, pilot: Pilot) -> Floats:
    samples = nodes.variables(pilot.u)
    if not (admissible := nodes.admissible(samples)).any():
        raise AnalysisError("no sample is admissible, so there is nowhere to put a grid")
    return samples[admissible]


def _most_sensitive(nodes: CollocationModel, centres: Floats, spreads: Floats) -> np.ndarray:
    """The axes in falling order of the change of the margin per standard deviation, at the design points."""
    changes = np.zeros(nodes.dimension)
    for centre in centres:
        points = np.vstack([centre, centre + np.diag(_STEP * spreads)])
        if nodes.admissible(points).all():
            margins = nodes.margins(points, nodes.responses(points))
            governing = margins[:, margins[0].argmin()]
            changes += (governing[1:] - governing[0]) ** 2
    return np.argsort(-changes, kind="stable")


def _variables(nodes: CollocationModel) -> str:
    noun = "variables" if nodes.dimension > 1 else "variable"
    return (
        f"{nodes.dimension:,} Gaussian {noun}" if nodes.gaussian else f"{nodes.dimension:,} {noun}"
    )
