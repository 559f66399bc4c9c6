"""The fit to a layer: its data and trend, the correlation and the checks."""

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

_CLASSES = 12


def write_fit(fit: Fit, folder: str | os.PathLike[str]) -> list[Path]:
    """Write ``fit.json``, ``field.toml`` (a table for a case beside the folder) and the figures; return their paths."""
    folder = Path(folder)
    require_writable(folder)
    save_fit(fit, folder / FILE_NAME)
    write_atomically(
        folder / "field.toml", field_table(fit, f"{folder.resolve().name}/{FILE_NAME}")
    )
    figures = {
        "layer": _layer(fit),
        "correlation": _correlation(fit),
        "validation": _validation(fit),
    }
    return [folder / FILE_NAME, folder / "field.toml", *saved_figures(figures, folder)]


def saved_figures(figures: dict[str, Figure], folder: Path) -> list[Path]:
    """Write figures as PNG files under their names, and return the paths."""
    for name, figure in figures.items():
        write_atomically(folder / f"{name}.png", as_png(figure))
    return [folder / f"{name}.png" for name in figures]


def _layer(fit: Fit) -> Figure:
    """The data with the trend and its band, and the residuals, in which a missed boundary shows."""
    layer = fit.layer
    figure, (left, right) = new_figure(1, 2, height=4.5, sharey=True)
    residuals, style = layer.values - fit.trend_at(layer.z), "-" if layer.height else "o"
    for number in range(len(layer.names)):
        own, label = layer.sounding == number, None if number else "data"
        left.plot(
            np.exp(layer.values[own]),
            layer.z[own],
            style,
            color=GREY,
            linewidth=0.7,
            markersize=3,
            label=label,
        )
        right.plot(residuals[own], layer.z[own], style, color=GREY, linewidth=0.7, markersize=3)
    z = np.linspace(layer.z.min(), layer.z.max(), 50)
    soil = np.hypot(fit.std.value, fit.regional_std.value)
    low, middle, high = (np.exp(fit.trend_at(z) + side * 1.645 * soil) for side in (-1, 0, 1))
    left.fill_betweenx(z, low, high, color=SKY, alpha=0.3, linewidth=0, label="90% of the soil")
    left.plot(middle, z, color=BLUE, label="median")
    left.set(
        xlabel=plain(fit.quantity.replace("_", " ") + (f" ({fit.unit})" if fit.unit else "")),
        ylabel="elevation (m)",
    )
    if layer.height:
        levels, level = np.unique(layer.z, return_inverse=True)
        right.plot(
            np.bincount(level, residuals) / np.bincount(level),
            levels,
            color=RED,
            label="mean at each level",
        )
    right.axvline(0, color=BLUE)
    right.set_xlabel("ln (value / median)")
    figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    return figure


def _correlation(fit: Fit) -> Figure:
    """Semivariograms of the residuals beside the model's, with noise and offsets. They are a check, not the fit."""
    layer = fit.layer
    layer = layer.nearest(np.linalg.norm(layer.plan - layer.plan.mean(axis=0), axis=1), 2000)
    first, second = np.triu_indices(len(layer), 1)
    residuals = layer.values - fit.trend_at(layer.z)
    halves, lag = (
        (residuals[first] - residuals[second]) ** 2 / 2,
        np.abs(layer.z[first] - layer.z[second]),
    )
    distance = np.linalg.norm(layer.plan[:, None] - layer.plan, axis=2)[
        layer.sounding[first], layer.sounding[second]
    ]
    same = layer.sounding[first] == layer.sounding[second]
    level = ~same & (lag <= (layer.height / 2 or fit.vertical_scale.value / 4))
    figure, (left, right) = new_figure(1, 2, sharey=True)
    reach = (
        min(
            np.ptp(layer.z),
            max(4 * fit.vertical_scale.value, 6 * layer.height or np.ptp(layer.z) / 2),
        )
        or 1.0
    )
    near = same & (lag <= reach + 1e-6)
    lags = (
        np.arange(1, reach / layer.height + 1) * layer.height
        if layer.height
        else np.linspace(0, reach, 100)
    )
    distances = np.linspace(0, 1.05 * distance.max() or 1.0, 100)
    _semivariances(left, lag[near], halves[near])
    _semivariances(right, distance[level], halves[level])
    model = Model(fit.correlation, fit.trend)
    best = Parameters(fit.vertical_scale.value, fit.horizontal_scale.value, 0, 0)
    if fit.regional_std.value:
        best = best._replace(
            regional=fit.regional_std.value / fit.std.value, regional_scale=fit.regional_scale.value
        )
    variance = model.between_bins(best, np.zeros(1), np.zeros(1), layer.height)
    for axes, x, across, down, nugget in (
        (left, lags, 0 * lags, lags, fit.noise.value**2),
        (right, distances, distances, 0 * distances, fit.noise.value**2 + fit.offset.value**2),
    ):
        curve = nugget + fit.std.value**2 * (
            variance - model.between_bins(best, across, down, layer.height)
        )
        axes.plot(x, curve, color=BLUE, label="fitted")
        axes.set_xlim(left=0)
    for axes, name, scale in (
        (left, "vertical", fit.vertical_scale),
        (right, "horizontal", fit.horizontal_scale),
    ):
        title = f"θ = {scale} m" if scale.identified else "θ is not identified"
        axes.set_title(title, size="medium")
        axes.set_xlabel(f"{name} distance (m)")
    left.set_ylim(bottom=0)
    left.set_ylabel("semivariance of ln")
    left.legend(loc="lower right", fontsize="small")
    return figure


def _semivariances(axes: Axes, distances: Floats, halves: Floats) -> None:
    """Means in classes of about equal numbers of pairs."""
    if len(distances):
        distances = distances.round(6)
        edges = np.unique(distances)
        if len(edges) > 2 * _CLASSES:
            edges = np.unique(
                np.quantile(distances, np.arange(_CLASSES) / _CLASSES, method="lower")
            )
        group = np.searchsorted(edges, distances, side="right") - 1
        counts = np.bincount(group)
        axes.plot(
            np.bincount(group, distances) / counts,
            np.bincount(group, halves) / counts,
            "o",
            color=BLACK,
            ms=4,
            label="data",
        )


def _validation(fit: Fit) -> Figure:
    """The plan, coloured by each left-out sounding's z-score, and the errors beside the standard normal density."""
    check, layer = fit.validation, fit.layer
    figure, (left, right) = new_figure(1, 2, width_ratios=(3, 2))
    draw_plan(left, layer.names if layer.height else [""] * len(layer.names), layer.plan)
    if check.coverage is None:
        right.text(0.5, 0.5, "Leaving a sounding out\nneeds two of them.", ha="center", va="center")
        right.set_axis_off()
        return figure
    places = layer.plan[[layer.names.index(each.name) for each in check.soundings]]
    scores = [each.z_score for each in check.soundings]
    dots = left.scatter(
        *places.T, 70, scores, cmap="RdBu", vmin=-3, vmax=3, edgecolors=BLACK, linewidths=0.5
    )
    figure.colorbar(dots, ax=left, label="z-score of the mean, left out", shrink=0.8)
    errors, z = (
        np.array([each for each in check.residuals if each is not None]),
        np.linspace(-4, 4, 200),
    )
    right.hist(errors, min(30, max(5, len(errors) // 8)), density=True, color=SKY)
    right.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), color=BLACK)
    right.set(xlabel="error / sd, left out", yticks=[])
    right.set_title(f"{check.coverage:.0%} within the 95% limits", size="medium")
    return figure
