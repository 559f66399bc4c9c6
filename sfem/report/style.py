"""How every figure looks, and how it becomes a file."""

import io
import itertools
import textwrap
import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's palette, which stays distinct under colour blindness."""

BLUE, RED, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY = COLOURS
SOILS = ("#E8DCC0", "#CDE5D5", "#EBD3E0", "#F6EFA6", "#D9D9D9", "#E9C4A8", "#B9C2DE")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
WIDTH = 7.5
"""In inches: the text width of the report, at which the default lettering is legible."""

_TALL, _LEAST_STRIP = 3.4, 1.2  # inches


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        return as_png(self)


@dataclass(frozen=True)
class Picture:
    """A figure for the report. `name` becomes its file name; `title` and `caption` are plain text."""

    name: str
    title: str
    caption: str
    figure: Figure


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.8, **options: Any
) -> tuple[Figure, Any]:
    """A figure of the report's width and its axes, as from `Figure.subplots`, which takes the options. No pyplot."""
    figure = _Figure(figsize=(WIDTH, height), dpi=130, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for each in figure.axes:
        each.set_prop_cycle(color=COLOURS)
        each.set_axisbelow(True)
    return figure, axes


def log_axis(axes: Axes, which: Literal["x", "y"]) -> None:
    """Make an axis of positive data logarithmic, or leave it linear over a narrow range, where that reads better."""
    low, high = getattr(axes.dataLim, f"interval{which}")
    if high < 10 * low:
        axes.locator_params(which, nbins=5)
        axes.ticklabel_format(axis=which, scilimits=(-3, 4), useOffset=False)
    else:
        axes.set(**{f"{which}scale": "log"})


def plain(text: object, width: int = 60) -> str:
    """A user's text for a label: never read as mathematics, never hidden from a legend, and wrapped."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    wrapped = textwrap.fill(printable, width, max_lines=3, placeholder=" …").replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def as_png(figure: Figure) -> bytes:
    """The figure as a PNG file."""
    return encoded(rendered(figure))


def rendered(figure: Figure) -> Image.Image:
    """The figure's pixels."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from|Matplotlib currently does not support"
        )
        (
            canvas := FigureCanvasAgg(figure)
        ).draw()  # not `savefig`, which draws a figure with a layout engine twice
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.info["dpi"] = figure.dpi, figure.dpi
    return image


def encoded(image: Image.Image) -> bytes:
    """Pixels as a PNG file."""
    image.save(stream := io.BytesIO(), "png", compress_level=3, dpi=image.info["dpi"])
    return stream.getvalue()


def strips(figure: Figure, image: Image.Image) -> list[Image.Image]:
    """A tall figure's pixels cut between its rows of panels, from the top, so that a printed page can end there."""
    shown = [axes for axes in figure.axes if axes.axison or axes.has_data()]
    frames = [axes.get_position() for axes in shown]
    if figure.get_figheight() <= _TALL or not any(
        one.y1 <= other.y0 for one in frames for other in frames
    ):
        return [image]
    height, least = image.height, _LEAST_STRIP * figure.dpi
    with warnings.catch_warnings(action="ignore"):  # of glyphs, as in `rendered`
        boxes = [box for axes in shown if (box := axes.get_tightbbox())]
    cuts, reached = [0], 0.0
    for top, bottom in sorted((height - box.y1, height - box.y0) for box in boxes):
        if top >= reached >= cuts[-1] + least and top <= height - least:
            cuts.append(round((reached + top) / 2))
        reached = max(reached, bottom)
    pairs = itertools.pairwise([*cuts, height])
    return (
        [image.crop((0, top, image.width, bottom)) for top, bottom in pairs]
        if cuts[1:]
        else [image]
    )
