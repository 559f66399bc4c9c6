"""A plane frame as its user describes it: nodes, members, supports and loads."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from sfem.basics.errors import InputError, unknown
from sfem.models.arguments import by_name, require_number, require_positive
from sfem.probability.base import Marginal, is_marginal
from sfem.runtime.memory import require_memory

Quantity: TypeAlias = float | str | Marginal
"""A number, an expression in the named variables, or a distribution that is drawn anew for each hinge or load."""

Direction: TypeAlias = Literal["x", "y", "rotation"]
FEET: dict[str, tuple[Direction, ...]] = {"fixed": ("x", "y", "rotation"), "pinned": ("x", "y")}


@dataclass(frozen=True, kw_only=True)
class Member:
    """A column or beam that runs straight from each of its `nodes` to the next, with a hinge at each.

    It carries no moment at the nodes that are `pinned`. A `strength` that is a distribution is drawn for each hinge.
    """

    nodes: Sequence[str]
    strength: Quantity
    bending_stiffness: float
    softening_rotation: float
    pinned: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class NodeLoad:
    """A `force` along x and y, and an anticlockwise `moment`, on each of the nodes that `on` names."""

    on: str | Sequence[str]
    force: Sequence[Quantity] | None = None
    moment: Quantity | None = None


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
    """A whole frame. `supports` holds the directions in which each supported node is fixed; y points up.

    `strength_keys` says where the members' strengths were given, if not with the members.
    """

    nodes: Mapping[str, tuple[float, float]]
    members: Mapping[str, Member]
    supports: Mapping[str, tuple[Direction, ...]]
    loads: tuple[Load, ...]
    strength_keys: Mapping[str, str] = field(default_factory=dict)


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
    if str(feet) not in FEET:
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
        )

    for floor in range(1, storeys + 1):
        nodes |= {
            f"{line}{floor}": (i * span, floor * storey_height) for i, line in enumerate(lines)
        }
        add("column", f"A{floor}", f"A{floor - 1}", f"A{floor}")
        loads.append(
            Load(
                f"horizontal load A{floor}",
                "model.horizontal_load",
                f"A{floor}",
                "x",
                horizontal_load,
            )
        )
        for bay in range(bays):
            left, right = lines[bay : bay + 2]
            middle = f"{left}{right}{floor}"
            nodes[middle] = ((bay + 0.5) * span, floor * storey_height)
            add("beam", middle, f"{left}{floor}", middle, f"{right}{floor}")
            add("column", f"{right}{floor}", f"{right}{floor}", f"{right}{floor - 1}")
            loads.append(
                Load(
                    f"vertical load {middle}",
                    "model.vertical_load",
                    middle,
                    "y",
                    vertical_load,
                    -1.0,
                )
            )
    keys = {name: f"model.{name.split()[0]}_strength" for name in members}
    return Layout(nodes, members, {f"{line}0": FEET[feet] for line in lines}, tuple(loads), keys)


def general_layout(nodes: Any, members: Any, supports: Any, loads: Any) -> Layout:
    """Any frame, from dicts of places, of `Member`, of the directions that hold a node, and of `NodeLoad`."""
    nodes, supports, members = (
        by_name(nodes, "nodes"),
        by_name(supports, "supports"),
        by_name(members, "members", Member),
    )
    for name, place in nodes.items():
        for each in _pair(place, f"nodes.{name}"):
            require_number(each, f"nodes.{name}")
    for name, fixed in supports.items():
        supports[name] = _listed(fixed, f"supports.{name}")
        for each in set(supports[name]) - set(get_args(Direction)):
            raise unknown("direction", each, get_args(Direction), f"supports.{name}")
    for name, member in members.items():
        through, pinned = (
            _listed(getattr(member, key), f"members.{name}.{key}") for key in ("nodes", "pinned")
        )
        members[name] = replace(member, nodes=through, pinned=pinned)
    split = (
        load
        for name, each in by_name(loads, "loads", NodeLoad).items()
        for load in _loads(name, each, nodes)
    )
    return Layout(
        {name: tuple(place) for name, place in nodes.items()}, members, supports, tuple(split)
    )


def places(on: Any, nodes: Collection[str], key: str) -> tuple[str, ...]:
    """One node or several, checked."""
    names = _listed(on, key)
    for name in names:
        if name not in nodes:
            raise unknown("node", name, nodes, key)
    if len(set(names)) < len(names):
        raise InputError("names a node twice", key)
    return names


def _loads(name: str, load: NodeLoad, nodes: Collection[str]) -> Iterator[Load]:
    if load.force is None and load.moment is None:
        raise InputError("needs a force or a moment", f"loads.{name}")
    along_x, along_y = (
        (0.0, 0.0) if load.force is None else _pair(load.force, f"loads.{name}.force")
    )
    sizes: dict[Direction, Quantity | None] = {"x": along_x, "y": along_y, "rotation": load.moment}
    for node in places(load.on, nodes, f"loads.{name}.on"):
        for direction, size in sizes.items():
            key = f"loads.{name}.{'moment' if direction == 'rotation' else 'force'}"
            if size:
                yield Load(
                    f"{name} {direction} {node}" if is_marginal(size) else name,
                    key,
                    node,
                    direction,
                    size,
                )


def _pair(given: Any, key: str) -> Any:
    if (
        not isinstance(given, list | tuple | np.ndarray)
        or len(np.atleast_1d(np.array(given, object))) != 2
    ):
        raise InputError(f"must be two values, along x and y, not {given!r:.60}", key)
    return given


def _listed(given: Any, key: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(each, str) for each in names):
        raise InputError(f"must be a name, or a list of names, not {given!r:.60}", key)
    return tuple(names)


def require_room(pieces: int) -> None:
    """Refuse a frame with so many straight pieces that its dense matrices would not fit in memory."""
    require_memory(8 * 12 * (2 * pieces) ** 2, f"a frame with {2 * pieces:,} member ends")


def _letters(index: int) -> str:
    """A to Z, and then A', B' and so on."""
    return chr(ord("A") + index % 26) + "'" * (index // 26)
