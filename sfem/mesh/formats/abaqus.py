"""Abaqus and CalculiX input files: parts, instances, sets and surfaces.

A *label* is the file's own number for a node or an element.
"""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.mesh.capacity import require_room
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES
from sfem.mesh.entities import AXISYMMETRIC_ELEMENTS, Block, joined, union
from sfem.mesh.formats.abaqus_cards import Card, element_table, fields, node_table, read_cards
from sfem.mesh.formats.numbers import parse_numbers
from sfem.mesh.formats.raw import (
    Damaged,
    Numbering,
    RawMesh,
    RawSet,
    cut_off,
    damaged,
    ends_first,
    first_few,
    nodes_of_elements,
)

_GENERATORS = (
    "ngen",
    "nfill",
    "ncopy",
    "nmap",
    "elgen",
    "elcopy",
    "import",
    "symmetricmodelgeneration",
)
_CONSTRAINTS = (
    "tie",
    "equation",
    "mpc",
    "coupling",
    "kinematiccoupling",
    "contactpair",
    "contact",
    "embeddedelement",
)
_NESTING = ("part", "instance", "assembly", "step")
_SETS = {"nset": "node", "elset": "element"}

IGNORED_CONSTRAINTS = Message(
    "mesh.ignored_constraints",
    "{keywords} in the mesh file has no effect: only shared nodes join elements",
)
NO_LINE_END = Message(
    "mesh.no_line_end", "the mesh file's last line has no line end:", "check that the line is whole"
)
UNUSED_PARTS = Message("mesh.unused_parts", "parts that have no instance are left out: {names}")
UNUSED_TYPES = Message(
    "mesh.unused_types", "elements of types that sfem does not use are left out: {counts}"
)
SURPLUS_NODES = Message(
    "mesh.surplus_nodes",
    "nodes beyond those of an element's type are ignored, as in CalculiX: {counts}",
)
UNDEFINED_MEMBERS = Message(
    "mesh.undefined_members", "sets list members that the file does not define: {names}"
)
REDEFINED_NODES = Message(
    "mesh.redefined_nodes",
    "nodes that are defined twice, in different places, lie in the later one: {nodes}",
)


@dataclass(eq=False)
class _Scope:
    """An instance, or the top level of the file. Each has its own labels and names of sets.

    Attributes
    ----------
    placement
        The data lines of ``*INSTANCE``, which move and turn it.
    numberings
        For "node" and "element": the scope's labels, and the index of its first in the whole mesh.
    sets
        The members of each set, by its kind ("node" or "element") and its name in lower case.
    spellings
        The first spelling of each such name.
    no_cells
        The labels of springs, masses and the like, which are left out.
    """

    name: str
    cards: list[Card]
    placement: str = ""
    numberings: dict[str, tuple[Numbering, int]] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[Ints]] = field(default_factory=lambda: defaultdict(list))
    spellings: dict[str, str] = field(default_factory=dict)
    no_cells: Ints = field(default_factory=joined)

    def add(self, kind: str, name: str, members: Ints) -> None:
        """Add nodes or elements to a set. Names that differ only in letter case are one set."""
        self.spellings.setdefault(name.casefold(), name)
        self.sets[kind, name.casefold()].append(members)


def read_abaqus(text: str, path: Path) -> RawMesh:
    """Read the mesh of the assembly, with its sets, surfaces and materials as groups."""
    cards, files = read_cards(text, path)
    keywords = {card.keyword for card in cards}
    generators = [keyword for keyword in _GENERATORS if keyword in keywords]
    if generators:
        raise InputError(
            f"*{generators[0].upper()} is not supported; "
            "export the mesh with every node and element listed"
        )
    deck = _Deck(cards)
    raw = replace(deck.read(), files=files)
    constraints = [f"*{keyword.upper()}" for keyword in _CONSTRAINTS if keyword in keywords]
    if constraints:
        raw.warnings.append(IGNORED_CONSTRAINTS(keywords=", ".join(constraints)))

    # The format has no end mark, so only the last line can show that the file is cut off.
    last = text.rstrip().rpartition("\n")[2].lstrip()
    if cards and not last.startswith("**"):
        raw.open_ended = cards[-1].keyword == "element" or (
            last.startswith("*") and not cards[-1].keyword
        )
        if not text.rstrip(" \t").endswith("\n") and not cards[-1].keyword.startswith("end"):
            raw.warnings.append(NO_LINE_END())
    return raw


def _scopes(cards: list[Card]) -> tuple[list[_Scope], list[str]]:
    """Sort the keyword cards into scopes, which number independently: instances, then top level.

    Also return the names of the parts that no instance uses.
    """
    top = _Scope("", [])
    parts: dict[str, _Scope] = {}
    instances = []
    used = set()
    opened: Counter[str] = Counter()
    current = top
    for card in cards:
        opened[card.keyword.removeprefix("end")] += -1 if card.keyword.startswith("end") else 1
        if card.keyword == "part":
            current = _Scope(card.parameters.get("name", ""), [])
            parts[current.name.casefold()] = current
        elif card.keyword == "instance":
            part = card.named("part").casefold()
            used.add(part)
            if part not in parts:
                raise InputError(
                    f"the instance '{card.named('name')}' is of the part '{part}', "
                    "which is not defined"
                )
            current = _Scope(card.named("name"), [*parts[part].cards], card.data)
            instances.append(current)
        elif card.keyword in ("endpart", "endinstance"):
            current = top
        else:
            current.cards.append(card)
    _require_closed(cards, opened)
    if not instances:
        if len(parts) > 1:
            raise Damaged("it has several parts, and no *INSTANCE lines that place them")
        return [*parts.values(), top], []
    unused = [part.name for key, part in parts.items() if key not in used and part.cards]
    return [*instances, top], unused


def _require_closed(cards: list[Card], opened: Counter[str]) -> None:
    """Refuse a part, instance or assembly with no ``*END``. `opened` counts those left open."""
    unclosed = [keyword for keyword in ("part", "instance", "assembly") if opened[keyword] > 0]
    if not unclosed:
        return
    keyword = unclosed[0]
    nesting = [card.keyword for card in cards if card.keyword.removeprefix("end") in _NESTING]
    # If nothing of a later stage follows, the file stops inside the open block.
    within = ("part",) if keyword == "part" else ("instance", "endinstance", "assembly")
    if nesting[-1] in within:
        raise cut_off(f"before *END {keyword.upper()}")
    raise Damaged(f"a *{keyword.upper()} has no *END {keyword.upper()}")


class _Deck:
    """Reads the nodes, elements and sets of all scopes into one mesh."""

    def __init__(self, cards: list[Card]) -> None:
        self.scopes, unused = _scopes(cards)
        self.instances = {scope.name.casefold(): scope for scope in self.scopes[:-1]}
        self.warnings: list[str] = [UNUSED_PARTS(names=", ".join(unused))] if unused else []
        self.points: list[Floats] = [np.zeros((0, 3))]
        self.blocks: list[Block] = []
        self.labels: list[Ints] = []
        self.counts = {"node": 0, "element": 0, "entry": 0}
        # By Abaqus's type: the elements that are left out, and those that list too many nodes.
        self.left_out: Counter[str] = Counter()
        self.surplus: Counter[str] = Counter()
        self.spare_nodes: list[Ints] = []
        # The names of the sets with undefined members, in order.
        self.missing: dict[str, None] = {}

    def read(self) -> RawMesh:
        """Return the mesh of all scopes."""
        for scope in self.scopes:
            self._read_nodes(scope)
            self._read_elements(scope)
        self.side_counts = np.repeat(
            [_side_count(block) for block in self.blocks], [*map(len, self.blocks)]
        )
        found = {scope: self._read_sets(scope) for scope in self.scopes}

        left_out = [f"{count:,} {name}" for name, count in self.left_out.items() if count]
        if left_out:
            self.warnings.append(UNUSED_TYPES(counts=", ".join(left_out)))
        longer = [f"{count:,} {name}" for name, count in self.surplus.items()]
        if longer:
            self.warnings.append(SURPLUS_NODES(counts=first_few(longer)))
        if self.missing:
            self.warnings.append(UNDEFINED_MEMBERS(names=first_few([*self.missing])))

        points = np.concatenate(self.points)
        blocks = [
            ends_first(block, points) if block.type == "line3" else block for block in self.blocks
        ]
        raw = RawMesh(
            points,
            blocks,
            _qualified_sets(found),
            joined(self.labels),
            self.warnings,
            structural=True,
        )
        return replace(raw, spare_nodes=joined(self.spare_nodes))

    def _read_nodes(self, scope: _Scope) -> None:
        """Add a scope's nodes. Of two definitions of a node the later counts, as in CalculiX."""
        labels = []
        given = [np.zeros((0, 3))]
        sets = []
        system = Card("system", {}, "")
        for card in scope.cards:
            if card.keyword == "system":
                system = card
            elif card.keyword == "node":
                numbers, points = node_table(card)
                labels.append(numbers)
                given.append(_placed(_in_system(points, system), scope.placement))
                sets.append(card.parameters.get("nset"))

        # Keep the last definition of each label, and warn if an earlier one differs.
        numbers = joined(labels)
        points = np.concatenate(given)
        last = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
        numbering = Numbering(numbers[last], "node")
        shifts = np.abs(points - points[last][numbering.find(numbers)])
        moved = numbers[(shifts > 0).any(axis=1)]
        if len(moved):
            listed = first_few([str(number) for number in np.unique(moved)])
            self.warnings.append(REDEFINED_NODES(nodes=listed))

        start = self.counts["node"]
        for name, own in zip(sets, labels, strict=True):
            if name:
                scope.add("node", name, start + numbering.find(own))
        self.points.append(points[last])
        self.counts["node"] += len(last)
        scope.numberings["node"] = numbering, start

    def _read_elements(self, scope: _Scope) -> None:
        """Add a scope's elements, with the sets that their ``*ELEMENT`` lines name."""
        labels = []
        start = self.counts["element"]
        nodes, first_node = scope.numberings["node"]
        for card in (card for card in scope.cards if card.keyword == "element"):
            numbers, block, surplus, spare = element_table(card)
            places = nodes.find(spare)
            self.spare_nodes.append(first_node + places[places >= 0])
            type_name = card.named("type").upper()
            self.surplus += Counter({type_name: surplus})
            if block is None:
                self.left_out[type_name] += len(numbers)
                scope.no_cells = joined([scope.no_cells, numbers])
                continue
            if "AX" in type_name and not any(map(AXISYMMETRIC_ELEMENTS.matches, self.warnings)):
                self.warnings.append(AXISYMMETRIC_ELEMENTS())
            labels.append(numbers)
            self.blocks.append(Block(block.type, first_node + nodes.places(block.nodes)))
            name = card.parameters.get("elset")
            if name:
                scope.add("element", name, self.counts["element"] + np.arange(len(numbers)))
            self.counts["element"] += len(numbers)
            self.counts["entry"] += block.nodes.size
        require_room(self.counts["element"], self.counts["entry"] + self.counts["node"])
        scope.numberings["element"] = Numbering(joined(labels), "element"), start
        self.labels += labels

    def _read_sets(self, scope: _Scope) -> list[RawSet]:
        """Return a scope's sets, surfaces and materials.

        The internal sets that only spell out a surface, whose names begin with "_", are left out.
        """
        for card in scope.cards:
            if card.keyword in _SETS:
                kind = _SETS[card.keyword]
                scope.add(kind, card.named(card.keyword), self._members_of_card(scope, kind, card))
        surfaces = [card for card in scope.cards if card.keyword == "surface"]
        hidden = {
            row[0].casefold() for card in surfaces for row in card.rows() if row[0].startswith("_")
        }
        sets = [
            RawSet.of(scope.spellings[name], f"{kind}s", joined(members))
            for (kind, name), members in scope.sets.items()
            if name not in hidden
        ]
        for card in surfaces:
            sets += self._read_surface(scope, card)

        # A section on an internal set is named after its material, unless that name is taken.
        taken = {raw_set.name.casefold() for raw_set in sets} | {*self.scopes[-1].spellings}
        for card in scope.cards:
            material = card.parameters.get("material", "")
            elset = card.parameters.get("elset", "")
            if (
                card.keyword == "solidsection"
                and elset.startswith("_")
                and material.casefold() not in {*taken, ""}
            ):
                sets.append(
                    RawSet(material, elements=self._members(scope, "element", [elset], material))
                )
        return sets

    def _members_of_card(self, scope: _Scope, kind: str, card: Card) -> Ints:
        """Return the indices of the nodes or elements that an ``*NSET`` or ``*ELSET`` lists."""
        name = card.named(card.keyword)
        if "instance" in card.parameters:
            instance = card.named("instance").casefold()
            if instance not in self.instances:
                raise InputError(
                    f"the set '{name}' names the instance '{card.named('instance')}', "
                    "which is not defined"
                )
            scope = self.instances[instance]
        if kind == "node" and "elset" in card.parameters:
            elements = self._members(scope, "element", [card.named("elset")], name)
            return nodes_of_elements(self.blocks, elements)
        if "generate" not in card.parameters:
            if re.search(r"[^\d,\s]", card.data):
                return self._members(scope, kind, fields(card.data), name)
            return self._find_labels(scope, kind, card.numbers(int), name)

        # Each line of a generated set is its first label, its last, and perhaps a step.
        numbering, start = scope.numberings[kind]
        ranges = [
            parse_numbers(" ".join(row), f"in the set '{name}'", int).tolist()
            for row in card.rows()
        ]
        if any(len(bounds) < 2 for bounds in ranges):
            raise damaged(f"in the set '{name}'")
        return start + joined(numbering.between(*bounds[:3]) for bounds in ranges)

    def _find_labels(self, scope: _Scope, kind: str, labels: Ints, user: str) -> Ints:
        """Return the indices of the nodes or elements (the `kind`) that have the file's `labels`.

        If one is not defined, the set named `user` is noted for a warning. That label is left out.
        Labels of springs, masses and the like are left out with no warning.
        """
        numbering, start = scope.numberings[kind]
        places = numbering.find(labels)
        if not np.isin(labels[places < 0], scope.no_cells).all():
            self.missing[user] = None
        return start + places[places >= 0]

    def _members(self, scope: _Scope, kind: str, words: list[str], user: str) -> Ints:
        """Return the indices of the nodes or elements (the `kind`) that `words` stand for.

        Each word is a label or the name of a set, and may have the name of an instance and a dot in
        front. If one is not defined, the set named `user` is noted for a warning. That word is left
        out. The result is sorted, with no repeats.
        """
        sets = []
        labels = defaultdict(list)
        for word in map(str.casefold, words):
            owner = scope
            *qualifiers, rest = word.split(".")
            if qualifiers and qualifiers[-1] in self.instances and (kind, word) not in scope.sets:
                owner = self.instances[qualifiers[-1]]
                word = rest
            if (kind, word) in owner.sets:
                sets += owner.sets[kind, word]
            elif word.isdecimal() and len(word) < 16:
                labels[owner].append(int(word))
            else:
                self.missing[user] = None
        for owner, own_labels in labels.items():
            sets.append(self._find_labels(owner, kind, np.array(own_labels), user))
        return union(sets)

    def _read_surface(self, scope: _Scope, card: Card) -> list[RawSet]:
        """Return a ``*SURFACE`` as one set of nodes, or as a set for each face (S1, S2, …).

        Elements that are listed with no numbered face stand for all their sides on the boundary.
        What cannot be read gives a set with a `fault`, which makes the group unusable.
        """
        name = card.named("name")
        kind = card.parameters.get("type", "element").lower()
        if kind not in _SETS.values() or {"combine", "crop"} & {*card.parameters}:
            return [RawSet(name, fault="only surfaces that list elements or nodes are read")]
        if kind == "node":
            words = [row[0] for row in card.rows()]
            return [RawSet(name, nodes=self._members(scope, kind, words, name))]
        faces = defaultdict(list)
        for word, *rest in card.rows():
            faces["".join(rest[:1]).upper()].append(word)
        sets = []
        for face, words in faces.items():
            elements = self._members(scope, kind, words, name)
            if not re.fullmatch(r"[SE][1-6]|SPOS|SNEG|", face):
                sets.append(RawSet(name, fault=f"its face '{face}' is not known"))
            elif not face[1:].isdecimal():
                sets.append(RawSet(name, skin=elements))
            elif (self.side_counts[elements] < int(face[1])).any():
                sets.append(RawSet(name, fault=f"some of its elements have no face {face}"))
            else:
                sets.append(RawSet(name, sides=elements * MOST_SIDES + int(face[1]) - 1))
        return sets or [RawSet(name)]


def _side_count(block: Block) -> int:
    """Return the number of sides of a block's elements, or the most if their type is unknown."""
    return len(block.cell_type.sides) if block.type in CELL_TYPES else MOST_SIDES


def _qualified_sets(found: dict[_Scope, list[RawSet]]) -> list[RawSet]:
    """Give the sets of all scopes their names in the mesh.

    An instance's sets keep their own names and are joined over the instances, unless the top level
    has that name. Where a name is used more than once, ``instance.name`` tells the sets apart.
    """
    names = {scope: {raw_set.name.casefold() for raw_set in sets} for scope, sets in found.items()}
    uses = Counter(name for in_scope in names.values() for name in in_scope)
    top = [*found][-1]
    spellings: dict[str, str] = {}
    qualified = []
    for scope, sets in found.items():
        for raw_set in sets:
            key = raw_set.name.casefold()
            if scope is top or key not in names[top]:
                qualified.append(replace(raw_set, name=spellings.setdefault(key, raw_set.name)))
            if scope is not top and uses[key] > 1:
                qualified.append(replace(raw_set, name=f"{scope.name}.{raw_set.name}"))
    return qualified


def _filled_rows(data: str, keyword: str, width: int) -> list[Floats]:
    """Parse each line as `width` numbers, of which blank or missing ones are zero.

    Further numbers are dropped. `keyword` names the card in error messages.
    """
    lines = [
        " ".join(word.strip() or "0" for word in line.split(","))
        for line in data.split("\n")
        if line.strip()
    ]
    return [
        np.r_[parse_numbers(line, f"under *{keyword}"), np.zeros(width)][:width] for line in lines
    ]


def _placed(points: Floats, placement: str) -> Floats:
    """Place an instance's points, by the data lines of its ``*INSTANCE``.

    They are moved first, and then turned about an axis through two points, by an angle in degrees.
    """
    shift, turn = [*_filled_rows(placement, "INSTANCE", 7), np.zeros(7), np.zeros(7)][:2]
    if shift[3:].any():
        raise InputError(
            "an *INSTANCE is moved by more than three numbers; write decimal points, not commas"
        )
    if not turn[6]:
        return points + shift[:3]
    rotation = Rotation.from_rotvec(_unit(turn[3:6] - turn[:3], "INSTANCE") * turn[6], degrees=True)
    return (points + shift[:3] - turn[:3]) @ rotation.as_matrix().round(15).T + turn[:3]


def _in_system(points: Floats, system: Card) -> Floats:
    """Convert points from the local axes of a ``*SYSTEM`` to the global ones.

    The card gives an origin, and optionally a point on the x axis and one in the xy plane.
    """
    rows = _filled_rows(system.data, "SYSTEM", 6)
    if not rows:
        return points
    origin = rows[0][:3]
    if len(system.rows()[0]) <= 3:
        return points + origin
    x = _unit((rows[0][3:] - origin) * [1, 1, len(rows) > 1], "SYSTEM")
    z = (
        _unit(np.cross(x, rows[1][:3] - origin), "SYSTEM")
        if len(rows) > 1
        else np.array([0.0, 0, 1])
    )
    return origin + points @ [x, np.cross(z, x), z]


def _unit(vector: Floats, keyword: str) -> Floats:
    """Normalise the direction of an axis that is given under `keyword`."""
    length = np.linalg.norm(vector)
    if not 0 < length < np.inf:
        raise InputError(f"the points under *{keyword} give no axis")
    return vector / length
