"""A conditioned field: its readings, and its mean and standard deviation given them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import shapely.plotting
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.ndimage import binary_closing, binary_dilation
from scipy.spatial import KDTree

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError
from sfem.calculus.quadrature import Quadrature
from sfem.fields.coupling import Group
from sfem.fields.discrete import DiscreteField
from sfem.fields.kriging import Kriging
from sfem.fields.translation import TranslationField, transformed_moments
from sfem.investigation.ground import Ground
from sfem.models.problem import Problem
from sfem.probability.marginals import LogNormal
from sfem.report.style import BLACK, BLUE, SEQUENTIAL, SKY, Picture, new_figure, plain

_GRID, _PROFILE_POINTS, _MOST_PROFILES, _MOST_FIELDS = (150, 70), 200, 5, 4
_BAND = 1.645  # standard deviations of the score, for a band of 90%
_FEWEST_IN_A_PROFILE = 3
_PARAMETERS = {
    "trend": "the trend",
    "scatter": "the scatter and scales",
    "relation": "the relation",
}


def pictures(problem: Problem) -> Iterator[Picture]:
    """One for each of a mesh's discretised fields that readings tell of."""
    found = {
        name: field
        for name, field in problem.fields.items()
        if isinstance(field, DiscreteField) and field.kriging
    }
    regions = _regions(problem) if found else {}
    for name, field in list(found.items())[:_MOST_FIELDS]:
        assert field.kriging
        cells = field.quadrature
        box = np.array(
            [
                (cells.points - cells.spans / 2).min(axis=0),
                (cells.points + cells.spans / 2).max(axis=0),
            ]
        )
        if name in regions:
            box = np.reshape(regions[name].bounds, (2, 2))
        yield _View(name, field.field, field.kriging, box, cells, regions.get(name)).picture()


def _regions(problem: Problem) -> dict[str, shapely.Geometry]:
    """The part of a 2D section in which each field of a material is used; nothing for other models."""
    try:
        ground = Ground(problem.limit_state)
    except InputError:
        return {}
    return {
        name: shapely.union_all(shapely.polygons(ground.triangles(cells)))
        for name, cells in ground.field_cells.items()
    }


def ground_pictures(
    fields: Mapping[str, TranslationField], groups: Sequence[Group], boxes: Mapping[str, Floats]
) -> Iterator[Picture]:
    """The same for fields in the plane (x, depth), each between the (2, 2) corners of its box."""
    found = [
        (name, each.kriging)
        for each in groups
        for name in each.names
        if each.kriging and name in boxes
    ]
    for name, kriging in found[:_MOST_FIELDS]:
        yield _View(name, fields[name], kriging, boxes[name], None).picture()


@dataclass(frozen=True, eq=False)
class _View:
    """A field between the corners of a `box`, of which the `cells`, if any, fill a part: the `region`, if known."""

    name: str
    field: TranslationField
    kriging: Kriging
    box: Floats
    cells: Quadrature | None
    region: shapely.Geometry | None = None

    def picture(self) -> Picture:
        caption = f"The field given {self.kriging}. "
        if len(self.kriging.axes) == 1:
            figure, axes = new_figure(height=3.0)
            self._along_x(axes)
            caption += "The line is its median, the band holds 90% of its values, and the dots are the readings."
        else:
            figure, words = self._section()
            caption += words
        if self.field.data and (parameters := self.field.data.parameters):
            listed = ", ".join(_PARAMETERS[each] for each in parameters)
            caption += f" The spread includes the uncertainty of: {listed}."
        return Picture(f"readings_{self.name}", f"{self.name}, given the data", caption, figure)

    @property
    def _readings(self) -> tuple[Floats, Floats, Floats]:
        """The points, the distances from the model's plane, and the values."""
        if not self.field.data:
            return np.empty((0, len(self.kriging.axes))), np.empty(0), np.empty(0)
        return *self.field.data.placed(self.kriging.axes), self.field.data.values

    def _across(self, axis: int, count: int) -> Floats:
        return np.linspace(self.box[0, axis], self.box[1, axis], count)

    def _scores(self, points: Floats) -> tuple[Any, Floats, Floats]:
        update = self.kriging.update(self.name, points)
        return (
            self.field.marginal.at(dict(zip(self.kriging.axes, points.T, strict=True))),
            update.mean,
            update.variance(),
        )

    def _band(self, points: Floats) -> Floats:
        marginal, mean, variance = self._scores(points)
        return np.asarray(
            marginal.from_normal(mean + np.outer([-_BAND, 0, _BAND], np.sqrt(variance)))
        )

    def _inside(self, points: Floats) -> Bools:
        if self.region is not None:
            return np.asarray(shapely.intersects_xy(self.region, *points.T))
        if self.cells is None or not self.cells.spans.all():
            return np.ones(len(points), bool)
        nearest = KDTree(self.cells.points).query(points, k=[1, 2, 3, 4][: len(self.cells)])[1]
        return (
            (
                np.abs(points[:, None] - self.cells.points[nearest])
                <= 0.6 * self.cells.spans[nearest]
            )
            .all(2)
            .any(1)
        )

    def _along_x(self, axes: Axes) -> None:
        points, _, values = self._readings
        x = self._across(0, 2 * _PROFILE_POINTS)
        x = np.union1d(x, points[(x[0] <= points) & (points <= x[-1])])
        low, median, high = self._band(x[:, None])
        axes.fill_between(x, low, high, color=SKY, alpha=0.5, linewidth=0)
        axes.plot(x, median, color=BLUE)
        axes.plot(points[:, 0], values, "o", color=BLACK, markersize=4)
        axes.set(xlabel="x", ylabel=plain(self.name, 20))

    def _section(self) -> tuple[Figure, str]:
        profiles, points = self._profiles(), self._readings[0]
        figure, spare = new_figure(height=5.2 if profiles else 2.9)
        spare.remove()
        rows: Any = figure.subfigures(2 if profiles else 1, squeeze=False)[:, 0]
        cut = self.box.mean(axis=0)
        if len(cut) == 3 and len(points):
            cut[1] = np.clip(points[np.abs(points[:, 1] - cut[1]).argmin(), 1], *self.box[:, 1])
        self._maps(rows[0].subplots(1, 2, sharex=True, sharey=True), cut)
        where = f" at y = {cut[1]:.3g}" if len(cut) == 3 else ""
        words = (
            f"Its mean and standard deviation{where}, with the readings projected onto the section."
        )
        if profiles:
            panels = rows[1].subplots(1, len(profiles), sharex=True, sharey=True, squeeze=False)[0]
            for axes, chosen in zip(panels, profiles, strict=True):
                self._profile(axes, chosen)
            panels[0].set(ylabel=self.kriging.axes[-1], ylim=self._levels)
            words += " Below, the nearest soundings, and the median and 90% band where the model is closest to each."
        return figure, words

    @property
    def _levels(self) -> tuple[float, float]:
        low, high = self.box[:, -1]
        return (high, low) if self.kriging.axes[-1] == "depth" else (low, high)

    def _maps(self, panels: Sequence[Axes], cut: Floats) -> None:
        x, level = (
            self._across(axis, 2 * count + 1) for axis, count in zip((0, -1), _GRID, strict=True)
        )
        grid = np.tile(cut, (_GRID[0] * _GRID[1], 1))
        grid[:, 0], grid[:, -1] = (each.ravel() for each in np.meshgrid(x[1::2], level[1::2]))
        moments, inside = np.full((2, len(grid)), np.nan), self._inside(grid)
        # A region cuts off the pixels that overlap its edge. Without one, the specks between coarse cells are filled.
        grown = binary_closing if self.region is None else binary_dilation
        inside |= grown(inside.reshape(_GRID[::-1]), np.ones((3, 3))).ravel()
        if inside.any():
            moments[:, inside] = transformed_moments(*self._scores(grid[inside]))
        for axes, each, label in zip(panels, moments, ("mean", "standard deviation"), strict=True):
            is_wide = inside.any() and np.nanmax(each) > 10 * np.nanmin(each) and label == "mean"
            norm = (
                LogNorm() if is_wide and isinstance(self.field.marginal, LogNormal) else Normalize()
            )
            drawn = axes.pcolormesh(
                x[::2], level[::2], each.reshape(_GRID[::-1]), cmap=SEQUENTIAL, norm=norm
            )
            if self.region is not None:
                edge = shapely.plotting.patch_from_polygon(self.region, fill=False, linewidth=0.5)
                drawn.set_clip_path(axes.add_patch(edge))
            axes.figure.colorbar(
                drawn, ax=axes, label=f"{label} of {plain(self.name, 20)}", location="top"
            )
            points = self._readings[0]
            axes.plot(
                points[:, 0],
                points[:, -1],
                "o",
                color="white",
                mec=BLACK,
                mew=0.4,
                ms=4 if len(points) < 60 else 2,
            )
            axes.set(xlabel="x", xlim=tuple(self.box[:, 0]), ylim=self._levels)
        panels[0].set_ylabel(self.kriging.axes[-1])

    def _profiles(self) -> list[Bools]:
        """Which readings belong to each of the soundings nearest to the model, from left to right."""
        points, off, _ = self._readings
        places, labels, counts = np.unique(
            np.column_stack([points[:, :-1], off]).round(6),
            axis=0,
            return_inverse=True,
            return_counts=True,
        )
        gaps = places - np.column_stack([np.clip(places[:, :-1], *self.box[:, :-1]), 0 * counts])
        nearest = [
            each
            for each in np.argsort((gaps**2).sum(axis=1))
            if counts[each] >= _FEWEST_IN_A_PROFILE
        ]
        return [labels == each for each in sorted(nearest[:_MOST_PROFILES])]

    def _profile(self, axes: Axes, chosen: Bools) -> None:
        points, off, values = (each[chosen] for each in self._readings)
        line = np.tile(np.clip(points[0], *self.box), (_PROFILE_POINTS, 1))
        line[:, -1] = self._across(-1, _PROFILE_POINTS)
        band, inside = np.full((3, len(line)), np.nan), self._inside(line)
        if inside.any():
            band[:, inside] = self._band(line[inside])
        axes.fill_betweenx(line[:, -1], band[0], band[2], color=SKY, alpha=0.5, linewidth=0)
        axes.plot(band[1], line[:, -1], color=BLUE, linewidth=1)
        axes.plot(values, points[:, -1], "o", color=BLACK, markersize=2)
        gap = np.hypot(np.linalg.norm(points[0, :-1] - line[0, :-1]), off[0])
        axes.set_title(
            f"x = {round(points[0, 0], 1) + 0:g}"
            + (f"\n{gap:.2g} from the model" if gap > 1e-2 else ""),
            size="small",
        )
        axes.set_xlabel(plain(self.name, 20))
        axes.locator_params(nbins=4)
