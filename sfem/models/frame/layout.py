"""A plane frame as its user describes it: nodes, members, supports and loads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias

from sfem.errors import InputError, unknown
from sfem.memory import require_memory
from sfem.probability.marginals import Marginal

Quantity: TypeAlias = float | str | Marginal
"""A number, an expression in the named variables, or a distribution that is drawn anew for each hinge or load."""

Direction: TypeAlias = Literal["x", "y", "rotation"]
FEET: dict[str, tuple[Direction, ...]] = {"fixed": ("x", "y", "rotation"), "pinned": ("x", "y")}


@dataclass(frozen=True, kw_only=True)
class Member:
    """A column or beam that runs straight from each of its `nodes` to the next, with a hinge at each.

    It carries no moment at the nodes that are `pinned`. `strength_key` is where the case gives its strength.
    """

    nodes: tuple[str, ...]
    strength: Quantity
    bending_stiffness: float
    softening_rotation: float
    pinned: tuple[str, ...] = ()
    strength_key: str = "strength"


@dataclass(frozen=True)
class Load:
    """A force along an axis or an anticlockwise moment, of `scale` times `size`. `key` is where the case gives it."""

    name: str
    key: str
    node: str
    direction: Direction
    size: Quantity
    scale: float = 1.0


@dataclass(frozen=True)
class Layout:
    """A whole frame. `supports` holds the directions in which each supported node is fixed; y points up."""

    nodes: Mapping[str, tuple[float, float]]
    members: Mapping[str, Member]
    supports: Mapping[str, tuple[Direction, ...]]
    loads: tuple[Load, ...]


def rectangular_layout(
    *,
    storeys: int = 1,
    bays: int = 1,
    span: float,
    storey_height: float,
    bending_stiffness: float,
    softening_rotation: float,
    column_strength: Quantity,
    beam_strength: Quantity,
    horizontal_load: Quantity = 0.0,
    vertical_load: Quantity = 0.0,
    feet: str = "fixed",
) -> Layout:
    """A rectangular frame, pushed to the right at the left end of each floor and down at each mid-span.

    Column lines are lettered from the left and floors numbered from the ground, so the portal has the nodes A0, A1,
    AB1 (mid-span), B1 and B0.
    """
    for key, count in ("storeys", storeys), ("bays", bays):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"must be a whole number from 1 up, not {count!r}", f"model.{key}")
    require_positive(span, "model.span")
    require_positive(storey_height, "model.storey_height")
    require_room(storeys * (3 * bays + 1))
    if feet not in FEET:
        raise unknown("value", feet, FEET, "model.feet")
    lines = [_letters(line) for line in range(bays + 1)]
    nodes = {f"{line}0": (i * span, 0.0) for i, line in enumerate(lines)}
    members, loads = {}, []

    def add(kind: str, place: str, *through: str) -> None:
        members[f"{kind} {place}"] = Member(
            nodes=through,
            strength=beam_strength if kind == "beam" else column_strength,
            bending_stiffness=bending_stiffness,
            softening_rotation=softening_rotation,
            strength_key=f"model.{kind}_strength",
        )

    for floor in range(1, storeys + 1):
        nodes |= {f"{line}{floor}": (i * span, floor * storey_height) for i, line in enumerate(lines)}
        add("column", f"A{floor}", f"A{floor - 1}", f"A{floor}")
        loads.append(Load(f"horizontal load A{floor}", "model.horizontal_load", f"A{floor}", "x", horizontal_load))
        for bay in range(bays):
            left, right = lines[bay : bay + 2]
            middle = f"{left}{right}{floor}"
            nodes[middle] = ((bay + 0.5) * span, floor * storey_height)
            add("beam", middle, f"{left}{floor}", middle, f"{right}{floor}")
            add("column", f"{right}{floor}", f"{right}{floor}", f"{right}{floor - 1}")
            loads.append(Load(f"vertical load {middle}", "model.vertical_load", middle, "y", vertical_load, -1.0))
    return Layout(nodes, members, {f"{line}0": FEET[feet] for line in lines}, tuple(loads))


def require_positive(value: object, key: str) -> None:
    """Refuse anything but a finite positive number."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"must be a positive number, not {value!r}", key)


def require_room(pieces: int) -> None:
    """Refuse a frame with so many straight pieces that its dense matrices would not fit in memory."""
    require_memory(8 * 12 * (2 * pieces) ** 2, f"a frame with {2 * pieces:,} member ends")


def _letters(index: int) -> str:
    """A to Z, and then A', B' and so on."""
    return chr(ord("A") + index % 26) + "'" * (index // 26)
