"""Piles, soil layers and shaft loads, and their division into stretches of shaft."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.calculus.expressions import Expression
from sfem.models.arguments import require_declared_numbers, require_number
from sfem.models.description.keys import Declared, Form, Key
from sfem.models.names import Names
from sfem.models.soil import Value

_ROUND_OFF = 1e-9


@dataclass(frozen=True, kw_only=True)
class Pile(Declared):
    """A vertical pile with its head at depth 0."""

    diameter: Annotated[float, Form.POSITIVE, Key("The diameter of the shaft.")]
    length: Annotated[float, Form.POSITIVE, Key("The depth of the tip.")]
    x: Annotated[float, Key("The horizontal position.")] = 0.0
    tip_factor: Annotated[
        float,
        Form.NOT_NEGATIVE,
        Key("The tip's resistance over its area and the cohesion there; 9 is usual in clay."),
    ] = 0.0


@dataclass(frozen=True, kw_only=True)
class Layer(Declared):
    """A layer of clay between two depths."""

    top: Annotated[float, Form.NOT_NEGATIVE, Key("The depth at which it begins.")]
    bottom: Annotated[float, Form.POSITIVE, Key("The depth at which it ends.")]
    cohesion: Annotated[Value, Form.VALUE, Key("The undrained shear strength.")]
    adhesion: Annotated[Value, Form.VALUE, Key("The friction on a shaft over the cohesion.")] = 1.0


@dataclass(frozen=True, kw_only=True)
class ShaftLoad(Declared):
    """A load along the shaft of a pile, such as downdrag."""

    pile: Annotated[str, Key("The name of the pile.")]
    stress: Annotated[Value, Form.VALUE, Key("The downward shear stress on the shaft.")]
    top: Annotated[float, Form.NOT_NEGATIVE, Key("The depth at which the load begins.")] = 0.0
    bottom: Annotated[
        float | None, Form.POSITIVE, Key("The depth at which it ends; by default the pile's tip.")
    ] = None


@dataclass(frozen=True)
class Stretch:
    """A length of shaft, or a tip, that adds `area` times the mean of `stress` to one force.

    `total` names that force: a pile's capacity or a load's resultant. `key` is where the case gives
    the stress.
    """

    total: str
    pile: Pile
    top: float
    bottom: float
    area: float
    stress: Expression
    key: str

    @property
    def is_tip(self) -> bool:
        """True for the tip of a pile, which has no length."""
        return self.bottom == self.top

    def cells(self, height: float) -> Floats:
        """Cut the stretch at the multiples of `height`, and return the (m, 2, 2) ends of the cells.

        Cutting at fixed depths makes the cells change smoothly with the pile's length. A tip gives
        one cell of no length.
        """
        inner = height * np.arange(
            np.floor(self.top / height + _ROUND_OFF) + 1, self.bottom / height - _ROUND_OFF
        )
        depths = np.array([self.top, *inner, self.bottom])
        points = np.column_stack([np.full(len(depths), self.pile.x), depths])
        return np.stack([points[:-1], points[1:]], axis=1)


def stretches(
    piles: Mapping[str, Pile],
    layers: Mapping[str, Layer],
    loads: Mapping[str, ShaftLoad],
    names: Names,
) -> Iterator[Stretch]:
    """Yield each pile's shaft length in each layer and its tip, and then each load's length.

    A pile's stretches run from the top down. Its tip is left out if it has no `tip_factor`. The
    stress is adhesion times cohesion on a shaft, and the cohesion at a tip, whose area is
    multiplied by `tip_factor`.
    """
    ordered = _ordered_layers(layers)
    cohesions = {}
    frictions = {}
    for name, layer in ordered.items():
        cohesion = names.expression(layer.cohesion, f"layers.{name}.cohesion", f"{name}_cohesion")
        adhesion = names.expression(layer.adhesion, f"layers.{name}.adhesion", f"{name}_adhesion")
        cohesions[name] = cohesion
        frictions[name] = (
            cohesion if adhesion.text == "1.0" else Expression(f"({adhesion}) * ({cohesion})")
        )
    for name, pile in piles.items():
        with at_key(f"piles.{name}"):
            _check_pile(pile, *next(reversed(ordered.items())))
        reached = [
            layer_name
            for layer_name, layer in ordered.items()
            if layer.top < pile.length * (1 - _ROUND_OFF)
        ]
        for layer_name in reached:
            bottom = min(ordered[layer_name].bottom, pile.length)
            yield _shaft_stretch(
                name,
                pile,
                ordered[layer_name].top,
                bottom,
                frictions[layer_name],
                f"layers.{layer_name}",
            )
        if pile.tip_factor:
            area = pile.tip_factor * np.pi * pile.diameter**2 / 4
            last = reached[-1]
            yield Stretch(
                name, pile, pile.length, pile.length, area, cohesions[last], f"layers.{last}"
            )
    for name, load in loads.items():
        with at_key(f"loads.{name}"):
            loaded = _load_stretch(name, load, piles, names)
        yield loaded


def _shaft_stretch(
    total: str, pile: Pile, top: float, bottom: float, stress: Expression, key: str
) -> Stretch:
    """Return the stretch of a pile's shaft between two depths.

    Its force adds to the capacity or load named `total`. `key` is where the case gives the stress.
    """
    return Stretch(total, pile, top, bottom, np.pi * pile.diameter * (bottom - top), stress, key)


def _load_stretch(name: str, load: ShaftLoad, piles: Mapping[str, Pile], names: Names) -> Stretch:
    """Check a shaft load, and return the length of shaft on which it acts."""
    if not isinstance(load.pile, str) or load.pile not in piles:
        raise unknown("pile", load.pile, piles, "pile")
    pile = piles[load.pile]
    bottom = pile.length if load.bottom is None else load.bottom
    require_number(load.top, "top")
    require_number(bottom, "bottom")
    if not 0 <= load.top < bottom <= pile.length:
        raise InputError(
            f"top and bottom must lie in that order on the pile, from depth 0 to {pile.length:g}"
        )
    stress = names.expression(load.stress, "stress", f"{name}_stress")
    return _shaft_stretch(name, pile, load.top, bottom, stress, f"loads.{name}")


def _ordered_layers(layers: Mapping[str, Layer]) -> dict[str, Layer]:
    """Sort the layers from the top down, and check that they fill the ground."""
    if not layers:
        raise InputError("there is no soil; add a layer with top, bottom and cohesion", "layers")
    for name, layer in layers.items():
        require_number(layer.top, f"layers.{name}.top")
        if layer.bottom != np.inf:
            require_number(layer.bottom, f"layers.{name}.bottom")
        if not layer.bottom > layer.top:
            raise InputError(
                f"must be more than top, {layer.top:g}: depth runs downward",
                f"layers.{name}.bottom",
            )
    ordered = sorted(layers.items(), key=lambda item: item[1].top)
    if ordered[0][1].top != 0:
        raise InputError(
            "the first layer must start at depth 0, where the piles do",
            f"layers.{ordered[0][0]}.top",
        )
    for (upper, above), (lower, below) in pairwise(ordered):
        if abs(below.top - above.bottom) > _ROUND_OFF * above.bottom:
            fault = "overlap" if below.top < above.bottom else "leave a gap"
            low, high = sorted((below.top, min(above.bottom, below.bottom)))
            message = (
                f"'{upper}' and '{lower}' {fault} from depth {low:g} to {high:g}; "
                "start each where the last ends"
            )
            raise InputError(message, f"layers.{lower}.top")
    return dict(ordered)


def _check_pile(pile: Pile, name: str, last: Layer) -> None:
    """Check a pile's dimensions, and that it ends within the `last` layer, called `name`."""
    require_declared_numbers(pile)
    if pile.length > last.bottom * (1 + _ROUND_OFF):
        raise InputError(
            f"the pile reaches depth {pile.length:g}, below the last layer '{name}', "
            f"which ends at {last.bottom:g}; shorten the pile or raise layers.{name}.bottom",
            "length",
        )
