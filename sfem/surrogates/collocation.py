"""The three kinds of collocation: one Smolyak grid, one for each element, or an adaptive grid."""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Message
from sfem.basics.errors import AnalysisError
from sfem.collocation.adaptive import Refinement
from sfem.collocation.box import Partition
from sfem.collocation.smolyak import MAX_NODES, SparseGrid, grid_size
from sfem.reliability.design_points.search import search
from sfem.surrogates.collocation_model import CollocationModel
from sfem.surrogates.multi_element import Element, MultiElement
from sfem.surrogates.pilot import Fit, Pilot

_LEAST_SAMPLES = 8  # pilot samples that an element needs to get a grid
_MOVES = 4  # the most times that the partition is laid out
_SETTLED = 0.25  # the partition stays if the design points move less than this part of an interval
_LEADING_POINTS = 4  # the design points that choose the axes
_STEP = 0.01  # of the finite differences, in standard deviations
_ADAPTIVE_LEVEL = 5  # the highest level of an adaptive grid on any one axis
_STEERING_SAMPLES = 1500  # pilot samples that steer its refinement

UNSETTLED_PARTITION = Message(
    "surrogate.unsettled_partition",
    "The partition of the local collocation did not settle;",
    "raise its level.",
)
GRID_FULL = Message(
    "surrogate.grid_full",
    "The adaptive grid stopped at {nodes:,} nodes, short of its tolerance of {tolerance:g}.",
)


class GlobalGrid:
    """One Smolyak grid, on a box that suits the levels up to `top`.

    Raising the level reuses all earlier model runs.
    """

    def __init__(self, nodes: CollocationModel, pilot: Pilot, top: int) -> None:
        self.nodes = nodes
        self.pilot = pilot
        self.grid = nodes.grid(_admissible_samples(nodes, pilot), top)

    def fit(self, level: int) -> Fit:
        """Build the interpolant of a level, which must be no lower than any earlier one."""
        interpolant = MultiElement(self.nodes, {0: Element(self.nodes, self.grid.raise_to(level))})
        description = (
            f"global collocation of level {level}, "
            f"on {len(self.grid):,} nodes in {_describe_variables(self.nodes)}"
        )
        return Fit(approximation=interpolant, description=description, pilot=self.pilot)


class LocalGrids:
    """A Smolyak grid for each element of a partition around the design points.

    The most sensitive axes are cut at the ends of an interval of one standard deviation around each
    design point. An element gets a grid if samples fall in it. The cuts then follow the design
    points of the interpolant until they settle. Without a design point there is one element.
    """

    def __init__(self, nodes: CollocationModel, pilot: Pilot, axes: int, level: int) -> None:
        self.nodes = nodes
        self.pilot = pilot
        self._level = level
        self._samples = _admissible_samples(nodes, pilot)
        self.partition = Partition({})
        self.grids: dict[int, SparseGrid] = {}
        self.settled = True
        if pilot.design_points:
            self.settled = self._follow_design_points(axes, level)
        else:
            self._make_grids()

    def fit(self) -> Fit:
        """Build the interpolants of all elements."""
        level = self._level
        interpolants = {
            element: Element(self.nodes, grid.raise_to(level))
            for element, grid in self.grids.items()
        }
        interpolant = MultiElement(self.nodes, interpolants, self.partition)
        elements = f"{len(self.grids)} of {int(np.prod(self.partition.shape))} elements"
        description = (
            f"local collocation of level {level} in {elements}, "
            f"on {sum(map(len, self.grids.values())):,} nodes in {_describe_variables(self.nodes)}"
        )
        shortfalls = () if self.settled else (UNSETTLED_PARTITION(),)
        return Fit(
            approximation=interpolant,
            description=description,
            pilot=self.pilot,
            shortfalls=shortfalls,
        )

    def _follow_design_points(self, axes: int, level: int) -> bool:
        """Move the partition to the interpolant's design points. Return whether it settled.

        The `axes` most sensitive axes are cut, and each element gets a grid of the given `level`.
        """
        points = self.pilot.design_points
        spreads = self.nodes.variables(Pilot.around(self.nodes.model.dimension).u).std(axis=0)
        centres = self.nodes.variables(np.array([point.u for point in points]))
        chosen = _most_sensitive(self.nodes, centres[:_LEADING_POINTS], spreads)[:axes]
        for _ in range(_MOVES):
            self.partition = Partition.around(
                centres, {int(axis): spreads[axis] for axis in chosen}
            )
            self._make_grids()
            moved = centres.copy()
            for row, (point, element) in enumerate(
                zip(points, self.partition.locate(centres), strict=True)
            ):
                # Search on that element's interpolant alone, since it is smooth.
                if element in self.grids:
                    alone = MultiElement(
                        self.nodes, {0: Element(self.nodes, self.grids[element].raise_to(level))}
                    )
                    found = search(alone, point.component, point.u, 0.01)
                    if found.converged:
                        moved[row] = self.nodes.variables(found.u[None])[0]
            if (np.abs(moved - centres) <= _SETTLED * spreads)[:, chosen].all():
                return True
            centres = moved
        return False

    def _make_grids(self) -> None:
        """Make an empty grid for each element with enough samples, the fullest first.

        Elements are left out once the grids would exceed `MAX_NODES`.
        """
        elements = self.partition.locate(self._samples)
        numbers, counts = np.unique(elements, return_counts=True)
        most_grids = MAX_NODES // grid_size(self.nodes.dimension, self._level)
        order = np.argsort(-counts, kind="stable")[:most_grids]
        kept = numbers[order[counts[order] >= min(_LEAST_SAMPLES, int(counts.max()))]]
        self.grids = {
            int(number): self.nodes.grid(self._samples[elements == number], self._level)
            for number in kept
        }


class AdaptiveGrid:
    """One grid, refined along the axes whose latest terms are largest near the limit."""

    def __init__(self, nodes: CollocationModel, pilot: Pilot, size: int) -> None:
        self.nodes = nodes
        self.pilot = pilot
        self.grid = nodes.grid(
            _admissible_samples(nodes, pilot), 1 if grid_size(nodes.dimension, 2) > size else 2
        )
        self._refinement = Refinement(
            self.grid, nodes.admissible, max_level=_ADAPTIVE_LEVEL, max_nodes=size
        )
        self._steering = pilot.first(_STEERING_SAMPLES)
        self._points = nodes.variables(self._steering.u)

    def fit(self, tolerance: float) -> Fit:
        """Refine until the latest terms could change Pf by at most `tolerance` of it.

        Refinement also stops when the grid is full.
        """
        while True:
            interpolant = MultiElement(self.nodes, {0: Element(self.nodes, self.grid)})
            error, node_errors = self._errors(interpolant)
            if error <= tolerance or not self._refinement.step(node_errors):
                break
        description = (
            f"adaptive collocation on {len(self.grid):,} nodes in {_describe_variables(self.nodes)}"
        )
        short = GRID_FULL(nodes=len(self.grid), tolerance=tolerance)
        shortfalls = (short,) if error > tolerance else ()
        return Fit(
            approximation=interpolant,
            description=description,
            pilot=self.pilot,
            shortfalls=shortfalls,
        )

    def _errors(self, interpolant: MultiElement) -> tuple[float, Floats]:
        """The relative error in Pf due to the unrefined terms, and each node's contribution.

        Only the nodes of unrefined multi-indices contribute, by the size of their terms at pilot
        samples near the limit surface.
        """
        element = interpolant.elements[0]
        margins = interpolant(self._steering.u)
        near = self._steering.near_the_limit(margins)

        # Only the terms of the unrefined blocks measure the error.
        sizes = np.zeros(len(self.grid))
        for block in self._refinement.active:
            sizes[self.grid.rows[block]] = element.sizes[self.grid.rows[block]]

        # Sum their squares near the limit surface: for each sample, and for each node.
        errors = np.zeros(len(margins))
        squares = np.zeros(len(self.grid))
        for rows, functions in element.interpolant.basis.blocks(self._points[near]):
            errors[near[rows]] = np.sqrt(functions**2 @ sizes**2)
            squares += self._steering.weights[near[rows]] @ functions**2
        return self._steering.relative_error(margins, errors), sizes * np.sqrt(squares)


def _admissible_samples(nodes: CollocationModel, pilot: Pilot) -> Floats:
    """The pilot's admissible samples, in the variables of the grid."""
    samples = nodes.variables(pilot.u)
    admissible = nodes.admissible(samples)
    if not admissible.any():
        raise AnalysisError("no sample is admissible, so there is nowhere to put a grid")
    return samples[admissible]


def _most_sensitive(nodes: CollocationModel, centres: Floats, spreads: Floats) -> np.ndarray:
    """Sort the axes by the change of g per standard deviation at the design points, falling."""
    changes = np.zeros(nodes.dimension)
    for centre in centres:
        points = np.vstack([centre, centre + np.diag(_STEP * spreads)])
        if nodes.admissible(points).all():
            margins = nodes.margins(points, nodes.responses(points))
            governing = margins[:, margins[0].argmin()]
            changes += (governing[1:] - governing[0]) ** 2
    return np.argsort(-changes, kind="stable")


def _describe_variables(nodes: CollocationModel) -> str:
    """The number and kind of the grid's variables, such as "3 Gaussian variables"."""
    noun = "variables" if nodes.dimension > 1 else "variable"
    return (
        f"{nodes.dimension:,} Gaussian {noun}" if nodes.gaussian else f"{nodes.dimension:,} {noun}"
    )
