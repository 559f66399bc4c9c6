"""Case files of plane frames: a rectangular one from a few keys, or any other from nodes, members and loads."""

from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from sfem.basics.errors import InputError, at_key
from sfem.models.frame.layout import (
    Direction,
    Layout,
    Member,
    NodeLoad,
    general_layout,
    places,
    rectangular_layout,
)
from sfem.models.frame.problem import Frame
from sfem.study.schema import VariableCase
from sfem.study.tables import Count, Pair, Positive, Table, Value
from sfem.study.variables import VariableTable

_RECTANGULAR_NEEDS = ("span", "storey_height", "column_strength", "beam_strength")
_RECTANGULAR_TAKES = ("storeys", "bays", "feet", "horizontal_load", "vertical_load")
_SECTION = ("bending_stiffness", "softening_rotation")


def _table_or_value(given: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """Check a table as a distribution alone, so that a fault in it is not blamed on its being no number."""
    return (
        VariableTable.model_validate(given, context=info.context)
        if isinstance(given, dict)
        else handler(given)
    )


_Random = Annotated[Value | VariableTable, WrapValidator(_table_or_value)]
_Names = Annotated[list[str], Field(min_length=1)]


class FrameTable(Table):
    """A plane frame with rigid-softening hinges."""

    type: Literal["frame"]
    bending_stiffness: Positive | None = None
    """EI of every member that does not give its own."""
    softening_rotation: Positive | None = None
    """In radians: a hinge that has turned this far carries 80% of its strength."""
    member_correlation: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Between the strengths of the hinges of one column or beam."""
    load_scale: Positive = 1.0
    """Multiplies all loads."""
    storeys: Count | None = None
    """Of a rectangular frame; 1 by default."""
    bays: Count | None = None
    """Of a rectangular frame; 1 by default."""
    span: Positive | None = None
    """The whole width of one bay."""
    storey_height: Positive | None = None
    feet: Literal["fixed", "pinned"] | None = None
    """Of a rectangular frame; fixed by default."""
    column_strength: _Random | None = None
    beam_strength: _Random | None = None
    horizontal_load: _Random | None = None
    """On each floor, to the right."""
    vertical_load: _Random | None = None
    """At each mid-span, downwards."""


class MemberTable(Table):
    """A column or beam."""

    nodes: Annotated[list[str], Field(min_length=2)]
    """Those it runs through, in order. It may form a hinge at each."""
    strength: _Random
    """The peak moment. A distribution is drawn for each hinge."""
    bending_stiffness: Positive | None = None
    softening_rotation: Positive | None = None
    pinned: list[str] = Field(default_factory=list)
    """Nodes at which it carries no moment."""


class FrameSupportTable(Table):
    """What holds some nodes."""

    on: str | _Names
    fix: Annotated[list[Direction], Field(min_length=1)]


class FrameLoadTable(Table):
    """A load on each of some nodes."""

    on: str | _Names
    force: Annotated[list[Value], Field(min_length=2, max_length=2)] | None = None
    """Along x and y; y points up."""
    moment: Value | None = None
    """Anticlockwise."""


class FrameCase(VariableCase):
    """A frame that fails at the first peak of its load."""

    model: FrameTable
    nodes: dict[str, Pair] = Field(default_factory=dict)
    """The x and y of each node, for a frame that is not given by span and storey_height."""
    members: dict[str, MemberTable] = Field(default_factory=dict)
    supports: dict[str, FrameSupportTable] = Field(default_factory=dict)
    loads: dict[str, FrameLoadTable] = Field(default_factory=dict)

    def build(self) -> Frame:
        layout = (
            self._general()
            if self.nodes or self.members or self.supports or self.loads
            else self._rectangular()
        )
        options = self.model.given("member_correlation", "load_scale")
        return Frame(
            layout,
            variables=self.random_variables(),
            correlations=self.correlated_pairs(),
            **options,
        )

    def _rectangular(self) -> Layout:
        options = self.model.given(*_RECTANGULAR_NEEDS, *_SECTION, *_RECTANGULAR_TAKES)
        for key in _RECTANGULAR_NEEDS + _SECTION:
            if key not in options:
                raise InputError(
                    "is missing; or give the frame as [nodes], [members], [supports] and [loads]",
                    f"model.{key}",
                )
        return rectangular_layout(
            **{key: _built(value, f"model.{key}") for key, value in options.items()}
        )

    def _general(self) -> Layout:
        for key in self.model.given(*_RECTANGULAR_NEEDS, *_RECTANGULAR_TAKES):
            raise InputError(
                "belongs to a rectangular frame, which has no [nodes], [members], [supports] or [loads]",
                f"model.{key}",
            )
        for section in ("nodes", "members", "supports", "loads"):
            if not getattr(self, section):
                raise InputError(
                    "is missing; such a frame needs [nodes], [members], [supports] and [loads]",
                    section,
                )
        supports: dict[str, tuple[Direction, ...]] = {}
        for name, table in self.supports.items():
            for node in places(table.on, self.nodes, f"supports.{name}.on"):
                supports[node] = (*supports.get(node, ()), *table.fix)
        members = {
            name: self._member(table, f"members.{name}") for name, table in self.members.items()
        }
        loads = {name: NodeLoad(**table.model_dump()) for name, table in self.loads.items()}
        return general_layout(self.nodes, members, supports, loads)

    def _member(self, table: MemberTable, key: str) -> Member:
        section = self.model.given(*_SECTION) | table.given(*_SECTION)
        for each in _SECTION:
            if each not in section:
                raise InputError(
                    "is missing; give it here, or in [model] for all members", f"{key}.{each}"
                )
        strength = _built(table.strength, f"{key}.strength")
        return Member(nodes=table.nodes, strength=strength, pinned=table.pinned, **section)


def _built(value: Any, key: str) -> Any:
    with at_key(key):
        return value.build() if isinstance(value, VariableTable) else value
