"""Abaqus and CalculiX input files: parts, instances, sets and surfaces."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from sfem.basics.arrays import Floats, Ints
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


@dataclass(eq=False)
class _Scope:
    """An instance, or the top level: each numbers its nodes and elements, and names its sets, for itself."""

    name: str
    cards: list[Card]
    placement: str = ""
    numberings: dict[str, tuple[Numbering, int]] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[Ints]] = field(default_factory=lambda: defaultdict(list))
    spellings: dict[str, str] = field(default_factory=dict)
    no_cells: Ints = field(default_factory=joined)

    def add(self, kind: str, name: str, members: Ints) -> None:
        self.spellings.setdefault(name.casefold(), name)
        self.sets[kind, name.casefold()].append(members)


def read_abaqus(text: str, path: Path) -> RawMesh:
    """The mesh of the assembly, with its sets, surfaces and materials as groups."""
    cards, files = read_cards(text, path)
    keywords = {card.keyword for card in cards}
    if generators := [keyword for keyword in _GENERATORS if keyword in keywords]:
        raise InputError(
            f"*{generators[0].upper()} is not supported; export the mesh with every node and element listed"
        )
    deck = _Deck(cards)
    raw = replace(deck.read(), files=files)
    if constraints := [f"*{keyword.upper()}" for keyword in _CONSTRAINTS if keyword in keywords]:
        raw.warnings.append(
            f"{', '.join(constraints)} in the mesh file has no effect: only shared nodes join elements"
        )
    last = text.rstrip().rpartition("\n")[2].lstrip()
    if cards and not last.startswith("**"):
        raw.open_ended = cards[-1].keyword == "element" or (
            last.startswith("*") and not cards[-1].keyword
        )
        if not text.rstrip(" \t").endswith("\n") and not cards[-1].keyword.startswith("end"):
            raw.warnings.append(
                "the mesh file's last line has no line end: check that the line is whole"
            )
    return raw


def _scopes(cards: list[Card]) -> tuple[list[_Scope], list[str]]:
    """The instances and then the top level, and the parts that no instance uses."""
    top = _Scope("", [])
    parts: dict[str, _Scope] = {}
    instances, used, opened, current = [], set(), Counter[str](), top
    for card in cards:
        opened[card.keyword.removeprefix("end")] += -1 if card.keyword.startswith("end") else 1
        if card.keyword == "part":
            current = _Scope(card.parameters.get("name", ""), [])
            parts[current.name.casefold()] = current
        elif card.keyword == "instance":
            used.add(part := card.named("part").casefold())
            if part not in parts:
                raise InputError(
                    f"the instance '{card.named('name')}' is of the part '{part}', which is not defined"
                )
            instances.append(current := _Scope(card.named("name"), [*parts[part].cards], card.data))
        elif card.keyword in ("endpart", "endinstance"):
            current = top
        else:
            current.cards.append(card)
    for keyword in ("part", "instance", "assembly"):
        if opened[keyword] > 0:
            last = next(
                card.keyword
                for card in reversed(cards)
                if card.keyword.removeprefix("end") in _NESTING
            )
            if last in (
                ("part",) if keyword == "part" else ("instance", "endinstance", "assembly")
            ):
                raise cut_off(f"before *END {keyword.upper()}")
            raise Damaged(f"a *{keyword.upper()} has no *END {keyword.upper()}")
    if not instances:
        if len(parts) > 1:
            raise Damaged("it has several parts, and no *INSTANCE lines that place them")
        return [*parts.values(), top], []
    return [*instances, top], [
        part.name for key, part in parts.items() if key not in used and part.cards
    ]


class _Deck:
    """Joins the scopes into one mesh."""

    def __init__(self, cards: list[Card]) -> None:
        self.scopes, unused = _scopes(cards)
        self.instances = {scope.name.casefold(): scope for scope in self.scopes[:-1]}
        self.warnings = (
            [f"parts that have no instance are left out: {', '.join(unused)}"] if unused else []
        )
        self.points: list[Floats] = [np.zeros((0, 3))]
        self.blocks: list[Block] = []
        self.labels: list[Ints] = []
        self.counts = {"node": 0, "element": 0, "entry": 0}
        self.types: Counter[str] = Counter()
        self.surplus: Counter[str] = Counter()
        self.spare_nodes: list[Ints] = []
        self.missing: dict[str, None] = {}

    def read(self) -> RawMesh:
        for scope in self.scopes:
            self._nodes(scope)
            self._elements(scope)
        self.side_counts = np.repeat(
            [_side_count(block) for block in self.blocks], [*map(len, self.blocks)]
        )
        found = {scope: self._sets(scope) for scope in self.scopes}
        if left := [f"{count:,} {name}" for name, count in self.types.items() if count]:
            self.warnings.append(
                f"elements of types that sfem does not use are left out: {', '.join(left)}"
            )
        if longer := [f"{count:,} {name}" for name, count in self.surplus.items()]:
            self.warnings.append(
                f"nodes beyond those of an element's type are ignored, as in CalculiX: {first_few(longer)}"
            )
        if self.missing:
            self.warnings.append(
                f"sets list members that the file does not define: {first_few([*self.missing])}"
            )
        points = np.concatenate(self.points)
        blocks = [
            ends_first(block, points) if block.type == "line3" else block for block in self.blocks
        ]
        raw = RawMesh(
            points, blocks, _qualified(found), joined(self.labels), self.warnings, structural=True
        )
        return replace(raw, spare_nodes=joined(self.spare_nodes))

    def _nodes(self, scope: _Scope) -> None:
        """Of two definitions of a node the later counts, as in CalculiX."""
        labels, given, sets, system = [], [np.zeros((0, 3))], [], Card("system", {}, "")
        for card in scope.cards:
            if card.keyword == "system":
                system = card
            elif card.keyword == "node":
                numbers, points = node_table(card)
                labels.append(numbers)
                given.append(_placed(_in_system(points, system), scope.placement))
                sets.append(card.parameters.get("nset"))
        numbers, points = joined(labels), np.concatenate(given)
        last = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
        numbering, start = Numbering(numbers[last], "node"), self.counts["node"]
        if len(
            moved := numbers[
                (np.abs(points - points[last][numbering.find(numbers)]) > 0).any(axis=1)
            ]
        ):
            listed = first_few([str(number) for number in np.unique(moved)])
            self.warnings.append(
                f"nodes that are defined twice, in different places, lie in the later one: {listed}"
            )
        for name, own in zip(sets, labels, strict=True):
            if name:
                scope.add("node", name, start + numbering.find(own))
        self.points.append(points[last])
        self.counts["node"] += len(last)
        scope.numberings["node"] = numbering, start

    def _elements(self, scope: _Scope) -> None:
        labels, start = [], self.counts["element"]
        nodes, first_node = scope.numberings["node"]
        for card in (card for card in scope.cards if card.keyword == "element"):
            numbers, block, surplus, spare = element_table(card)
            places = nodes.find(spare)
            self.spare_nodes.append(first_node + places[places >= 0])
            self.surplus += Counter({card.named("type").upper(): surplus})
            if block is None:
                self.types[card.named("type").upper()] += len(numbers)
                scope.no_cells = joined([scope.no_cells, numbers])
                continue
            if "AX" in card.named("type").upper() and AXISYMMETRIC_ELEMENTS not in self.warnings:
                self.warnings.append(AXISYMMETRIC_ELEMENTS)
            labels.append(numbers)
            self.blocks.append(Block(block.type, first_node + nodes.places(block.nodes)))
            if name := card.parameters.get("elset"):
                scope.add("element", name, self.counts["element"] + np.arange(len(numbers)))
            self.counts["element"] += len(numbers)
            self.counts["entry"] += block.nodes.size
        require_room(self.counts["element"], self.counts["entry"] + self.counts["node"])
        scope.numberings["element"] = Numbering(joined(labels), "element"), start
        self.labels += labels

    def _sets(self, scope: _Scope) -> list[RawSet]:
        """Its sets and surfaces, but for the internal sets that only spell out a surface; and its materials."""
        for card in scope.cards:
            if kind := _SETS.get(card.keyword):
                scope.add(kind, card.named(card.keyword), self._set(scope, kind, card))
        surfaces = [card for card in scope.cards if card.keyword == "surface"]
        hidden = {
            row[0].casefold() for card in surfaces for row in card.rows() if row[0].startswith("_")
        }
        sets = [
            RawSet(scope.spellings[name], **{f"{kind}s": joined(members)})  # type: ignore[arg-type]
            for (kind, name), members in scope.sets.items()
            if name not in hidden
        ]
        sets += [each for card in surfaces for each in self._surface(scope, card)]
        taken = {each.name.casefold() for each in sets} | {*self.scopes[-1].spellings}
        for card in scope.cards:
            material, elset = card.parameters.get("material", ""), card.parameters.get("elset", "")
            if (
                card.keyword == "solidsection"
                and elset.startswith("_")
                and material.casefold() not in {*taken, ""}
            ):
                sets.append(
                    RawSet(material, elements=self._members(scope, "element", [elset], material))
                )
        return sets

    def _set(self, scope: _Scope, kind: str, card: Card) -> Ints:
        name = card.named(card.keyword)
        if "instance" in card.parameters:
            if (instance := card.named("instance").casefold()) not in self.instances:
                raise InputError(
                    f"the set '{name}' names the instance '{card.named('instance')}', which is not defined"
                )
            scope = self.instances[instance]
        if kind == "node" and "elset" in card.parameters:
            elements = self._members(scope, "element", [card.named("elset")], name)
            chosen = np.split(
                np.isin(np.arange(self.counts["element"]), elements),
                np.cumsum([*map(len, self.blocks)]),
            )
            return union(
                block.nodes[rows] for block, rows in zip(self.blocks, chosen, strict=False)
            )
        if "generate" not in card.parameters:
            if re.search(r"[^\d,\s]", card.data):
                return self._members(scope, kind, fields(card.data), name)
            return self._labelled(scope, kind, card.numbers(int), name)
        numbering, start = scope.numberings[kind]
        ranges = [
            parse_numbers(" ".join(row), f"in the set '{name}'", int).tolist()
            for row in card.rows()
        ]
        if any(len(each) < 2 for each in ranges):
            raise damaged(f"in the set '{name}'")
        return start + joined(numbering.between(*each[:3]) for each in ranges)

    def _labelled(self, scope: _Scope, kind: str, labels: Ints, user: str) -> Ints:
        numbering, start = scope.numberings[kind]
        places = numbering.find(labels)
        if not np.isin(labels[places < 0], scope.no_cells).all():
            self.missing[user] = None
        return start + places[places >= 0]

    def _members(self, scope: _Scope, kind: str, words: list[str], user: str) -> Ints:
        """What some labels and sets stand for; each may have the name of an instance and a dot in front."""
        sets, labels = [], defaultdict(list)
        for word in map(str.casefold, words):
            owner, (*qualifiers, rest) = scope, word.split(".")
            if qualifiers and qualifiers[-1] in self.instances and (kind, word) not in scope.sets:
                owner, word = self.instances[qualifiers[-1]], rest
            if (kind, word) in owner.sets:
                sets += owner.sets[kind, word]
            elif word.isdecimal() and len(word) < 16:
                labels[owner].append(int(word))
            else:
                self.missing[user] = None
        return union(
            [
                *sets,
                *(
                    self._labelled(owner, kind, np.array(each), user)
                    for owner, each in labels.items()
                ),
            ]
        )

    def _surface(self, scope: _Scope, card: Card) -> list[RawSet]:
        name, kind = card.named("name"), card.parameters.get("type", "element").lower()
        if kind not in _SETS.values() or {"combine", "crop"} & {*card.parameters}:
            return [RawSet(name, fault="only surfaces that list elements or nodes are read")]
        if kind == "node":
            return [
                RawSet(
                    name, nodes=self._members(scope, kind, [row[0] for row in card.rows()], name)
                )
            ]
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
    return len(block.cell_type.sides) if block.type in CELL_TYPES else MOST_SIDES


def _qualified(found: dict[_Scope, list[RawSet]]) -> list[RawSet]:
    """An instance's sets go by their own names, joined over the instances, unless the top level has that name.

    Where a name is used more than once, ``instance.name`` tells the sets apart.
    """
    names = {scope: {each.name.casefold() for each in sets} for scope, sets in found.items()}
    uses, top = Counter(name for each in names.values() for name in each), [*found][-1]
    spellings: dict[str, str] = {}
    qualified = []
    for scope, sets in found.items():
        for each in sets:
            key = each.name.casefold()
            if scope is top or key not in names[top]:
                qualified.append(replace(each, name=spellings.setdefault(key, each.name)))
            if scope is not top and uses[key] > 1:
                qualified.append(replace(each, name=f"{scope.name}.{each.name}"))
    return qualified


def _filled_rows(data: str, keyword: str, width: int) -> list[Floats]:
    lines = [
        " ".join(word.strip() or "0" for word in line.split(","))
        for line in data.split("\n")
        if line.strip()
    ]
    return [
        np.r_[parse_numbers(line, f"under *{keyword}"), np.zeros(width)][:width] for line in lines
    ]


def _placed(points: Floats, placement: str) -> Floats:
    """An instance is moved first, and then turned about an axis through two points, by an angle in degrees."""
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
    """``*SYSTEM`` gives an origin, and optionally a point on the x axis and one in the xy plane."""
    if not (rows := _filled_rows(system.data, "SYSTEM", 6)):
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
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise InputError(f"the points under *{keyword} give no axis")
    return vector / length
