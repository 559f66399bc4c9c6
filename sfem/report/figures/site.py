"""The fit to a layer as files and figures: its data and trend, its correlation, and its check."""

import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfem.basics.arrays import Floats
from sfem.basics.files import require_writable, write_atomically
from sfem.report.figures.soundings import draw_plan
from sfem.report.style import BLACK, BLUE, GREY, RED, SKY, as_png, new_figure, plain
from sfem.site.covariance import Model, Parameters
from sfem.site.result import Fit
from sfem.site.stored import FILE_NAME, field_table, save_fit

_DISTANCE_CLASSES = 12  # of a semivariogram
_MOST_PAIRED_VALUES = 2000
_BAND = 1.645  # standard deviations, for a band of 90%


def write_fit(fit: Fit, folder: str | os.PathLike[str]) -> list[Path]:
    """Write ``fit.json``, ``field.toml`` and the figures into a folder, and return their paths.

    ``field.toml`` is the table of the field, for a case that lies beside the folder.
    """
    folder = Path(folder)
    require_writable(folder)
    save_fit(fit, folder / FILE_NAME)
    table = field_table(fit, f"{folder.resolve().name}/{FILE_NAME}")
    write_atomically(folder / "field.toml", table)
    figures = {
        "layer": _layer_figure(fit),
        "correlation": _correlation_figure(fit),
        "validation": _validation_figure(fit),
    }
    return [folder / FILE_NAME, folder / "field.toml", *save_figures(figures, folder)]


def save_figures(figures: dict[str, Figure], folder: Path) -> list[Path]:
    """Write figures as PNG files under their names, and return the paths."""
    paths = []
    for name, figure in figures.items():
        path = folder / f"{name}.png"
        write_atomically(path, as_png(figure))
        paths.append(path)
    return paths


def _layer_figure(fit: Fit) -> Figure:
    """Draw a layer's data with the fitted median and 90% band, beside the residuals.

    The residuals are ln(value / median) against elevation. They reveal a missed layer boundary.
    """
    layer = fit.layer
    figure, (left, right) = new_figure(1, 2, height=4.5, sharey=True)
    residuals = layer.values - fit.trend_at(layer.z)

    # The bins of a sounding are joined by a line, and single test values are dots.
    marker = "-" if layer.height else "o"
    style = {"color": GREY, "linewidth": 0.7, "markersize": 3}
    for number in range(len(layer.names)):
        rows = layer.sounding == number
        label = None if number else "data"
        left.plot(np.exp(layer.values[rows]), layer.z[rows], marker, label=label, **style)
        right.plot(residuals[rows], layer.z[rows], marker, **style)

    z = np.linspace(layer.z.min(), layer.z.max(), 50)
    trend = fit.trend_at(z)
    half_width = _BAND * np.hypot(fit.std.value, fit.regional_std.value)
    low = np.exp(trend - half_width)
    high = np.exp(trend + half_width)
    left.fill_betweenx(z, low, high, color=SKY, alpha=0.3, linewidth=0, label="90% of the soil")
    left.plot(np.exp(trend), z, color=BLUE, label="median")
    unit = f" ({fit.unit})" if fit.unit else ""
    left.set(xlabel=plain(fit.quantity.replace("_", " ") + unit), ylabel="elevation (m)")

    if layer.height:
        levels, level_numbers = np.unique(layer.z, return_inverse=True)
        means = np.bincount(level_numbers, residuals) / np.bincount(level_numbers)
        right.plot(means, levels, color=RED, label="mean at each level")
    right.axvline(0, color=BLUE)
    right.set_xlabel("ln (value / median)")
    figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    return figure


def _correlation_figure(fit: Fit) -> Figure:
    """Draw the vertical and horizontal semivariograms of the residuals beside the fitted ones.

    They are a check, and not what was fitted. The fitted ones include the noise and the offsets.
    """
    plan = fit.layer.plan
    from_centre = np.linalg.norm(plan - plan.mean(axis=0), axis=1)
    layer = fit.layer.nearest(from_centre, _MOST_PAIRED_VALUES)

    # For every pair of values: half its squared difference, and its separation.
    first, second = np.triu_indices(len(layer), 1)
    residuals = layer.values - fit.trend_at(layer.z)
    semivariances = (residuals[first] - residuals[second]) ** 2 / 2
    vertical = np.abs(layer.z[first] - layer.z[second])
    between_soundings = np.linalg.norm(layer.plan[:, None] - layer.plan, axis=2)
    horizontal = between_soundings[layer.sounding[first], layer.sounding[second]]
    in_one_sounding = layer.sounding[first] == layer.sounding[second]

    # Vertically: the pairs within one sounding, up to a few scales of fluctuation apart.
    figure, (left, right) = new_figure(1, 2, sharey=True)
    thickness = np.ptp(layer.z)
    wanted = max(4 * fit.vertical_scale.value, 6 * layer.height or thickness / 2)
    longest = min(thickness, wanted) or 1.0
    near = in_one_sounding & (vertical <= longest + 1e-6)
    _draw_class_means(left, vertical[near], semivariances[near])
    lags = np.linspace(0, longest, 100)
    if layer.height:  # bins lie a whole number of heights apart
        lags = np.arange(1, longest / layer.height + 1) * layer.height
    fitted = fit.noise.value**2 + _soil_semivariance(fit, np.zeros_like(lags), lags)
    left.plot(lags, fitted, color=BLUE, label="fitted")

    # Horizontally: the pairs of different soundings at about one level.
    level = ~in_one_sounding & (vertical <= (layer.height / 2 or fit.vertical_scale.value / 4))
    _draw_class_means(right, horizontal[level], semivariances[level])
    distances = np.linspace(0, 1.05 * horizontal.max() or 1.0, 100)
    nugget = fit.noise.value**2 + fit.offset.value**2
    fitted = nugget + _soil_semivariance(fit, distances, np.zeros_like(distances))
    right.plot(distances, fitted, color=BLUE, label="fitted")

    for axes, direction, scale in (
        (left, "vertical", fit.vertical_scale),
        (right, "horizontal", fit.horizontal_scale),
    ):
        axes.set_xlim(left=0)
        title = f"θ = {scale} m" if scale.identified else "θ is not identified"
        axes.set_title(title, size="medium")
        axes.set_xlabel(f"{direction} distance (m)")
    left.set_ylim(bottom=0)
    left.set_ylabel("semivariance of ln")
    left.legend(loc="lower right", fontsize="small")
    return figure


def _soil_semivariance(fit: Fit, horizontal: Floats, vertical: Floats) -> Floats:
    """Return the fitted semivariance σ² (ρ(0) - ρ(h)) of depth-averaged readings at separations h.

    It leaves out the measurement noise and the offsets of whole soundings. It is that of the
    logarithm of the property: σ is the fitted standard deviation, ρ the correlation of two depth
    averages, and h has the given `horizontal` and `vertical` parts.
    """
    model = Model(fit.correlation, fit.trend)
    parameters = Parameters(fit.vertical_scale.value, fit.horizontal_scale.value, 0, 0)
    if fit.regional_std.value:
        parameters = parameters._replace(
            regional=fit.regional_std.value / fit.std.value, regional_scale=fit.regional_scale.value
        )
    at_zero = model.between_bins(parameters, np.zeros(1), np.zeros(1), fit.layer.height)
    apart = model.between_bins(parameters, horizontal, vertical, fit.layer.height)
    return fit.std.value**2 * (at_zero - apart)


def _draw_class_means(axes: Axes, distances: Floats, semivariances: Floats) -> None:
    """Mark the empirical semivariogram, from each pair's distance and semivariance.

    If there are many distinct distances, the pairs are averaged in classes of about equal size.
    """
    if not len(distances):
        return
    distances = distances.round(6)
    edges = np.unique(distances)
    if len(edges) > 2 * _DISTANCE_CLASSES:
        shares = np.arange(_DISTANCE_CLASSES) / _DISTANCE_CLASSES
        edges = np.unique(np.quantile(distances, shares, method="lower"))
    classes = np.searchsorted(edges, distances, side="right") - 1
    counts = np.bincount(classes)
    mean_distances = np.bincount(classes, distances) / counts
    means = np.bincount(classes, semivariances) / counts
    axes.plot(mean_distances, means, "o", color=BLACK, ms=4, label="data")


def _validation_figure(fit: Fit) -> Figure:
    """Draw the cross-validation: each left-out sounding's z-score in plan, and all the errors.

    With fewer than two soundings, only the plan is drawn.
    """
    validation = fit.validation
    layer = fit.layer
    figure, (left, right) = new_figure(1, 2, width_ratios=(3, 2))
    draw_plan(left, layer.names if layer.height else [""] * len(layer.names), layer.plan)
    if validation.coverage is None:
        right.text(0.5, 0.5, "Leaving a sounding out\nneeds two of them.", ha="center", va="center")
        right.set_axis_off()
        return figure

    rows = [layer.names.index(sounding.name) for sounding in validation.soundings]
    scores = [sounding.z_score for sounding in validation.soundings]
    x, y = layer.plan[rows].T
    dots = left.scatter(
        x, y, 70, scores, cmap="RdBu", vmin=-3, vmax=3, edgecolors=BLACK, linewidths=0.5
    )
    figure.colorbar(dots, ax=left, label="z-score of the mean, left out", shrink=0.8)

    # The standardised errors should follow the standard normal density.
    errors = np.array([residual for residual in validation.residuals if residual is not None])
    right.hist(errors, min(30, max(5, len(errors) // 8)), density=True, color=SKY)
    z = np.linspace(-4, 4, 200)
    right.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), color=BLACK)
    right.set(xlabel="error / sd, left out", yticks=[])
    right.set_title(f"{validation.coverage:.0%} within the 95% limits", size="medium")
    return figure
