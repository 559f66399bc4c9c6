"""A continuum model with its limit states, as a case file describes it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import counted
from sfem.calculus.expressions import Expression
from sfem.fem.kinematics import Axisymmetric
from sfem.mesh.geometry import spot
from sfem.models.continuum.boundary import Load
from sfem.models.continuum.chain import Chain
from sfem.models.continuum.static import AtRest, Static
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.description.description import Description, describe
from sfem.models.description.facts import DIMENSION, MODEL, Fact
from sfem.models.description.limits import Limit, Response
from sfem.models.description.material import Material
from sfem.models.on_mesh.facts import input_facts, resultant
from sfem.models.problem import Problem
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import Cost, MeanValueResult
from sfem.runtime.parallel import count_runs

_IN_WORDS = {
    "displacement": "the displacement",
    "von_mises": "the von Mises stress",
    "principal_stress_max": "the greatest principal stress",
    "principal_stress_min": "the least principal stress",
    "value": "the head or temperature",
    "gradient": "the gradient",
    "flow": "the flow",
    "pore_pressure": "the pore pressure",
}


class ContinuumProblem(Problem):
    """The problem of a `ContinuumLimitState`, with its `model` and `mesh`."""

    kind = "continuum"
    limit_state: Any

    def __init__(self, limit_state: Any) -> None:
        self.limit_state, self.mesh = limit_state, limit_state.mesh
        self.model: Chain = limit_state.model
        self.fields, self.warnings, self.mesh_hash = (
            limit_state.random.fields,
            limit_state.warnings,
            self.mesh.hash,
        )

    def mean_value(self) -> MeanValueResult:
        cost, limit_state, state = Cost(), self.limit_state, self.limit_state.at_means
        margins = limit_state.margins(state, limit_state.responses(state))[0]
        count_runs(1)
        notes = tuple(
            f"{limit_state.component_name(part.start + int(margins[part].argmin()))} is "
            + ("past its limit." if margins[part].min() <= 0 else "within its limit.")
            for part in limit_state.limit_states.values()
        )
        responses = {name: float(each[0][0]) for name, each in limit_state.reported(state).items()}
        return MeanValueResult(
            method="mean_value",
            responses=responses,
            warnings=self.warnings,
            notes=notes,
            **cost.spent(),
        )

    def quantity(self, text: str) -> LimitState:
        return self.limit_state.quantity(text)

    @property
    def materials(self) -> dict[str, Material]:
        """The materials by name, with expressions for their values."""
        return self.model.parts["materials"]

    def description(self) -> Description:
        """Describe the mesh, parts, water, options, random inputs and limits."""
        options = dict(self.model.parts)
        parts = {section: options.pop(section) for section in ("materials", "supports", "loads")}
        water = options.pop("water", None)
        return describe(
            self.model.kind,
            mesh=self.mesh_hash,
            parts=parts,
            water=water,
            options=options,
            limits=self.limit_state.given,
            responses=self.limit_state.given_responses,
            failure=self.failure,
            **self.limit_state.names.arguments(),
        )

    def failure_event(self) -> str:
        given, named = self.limit_state.given, self.limit_state.given_responses
        used = {
            name
            for limit in given.values()
            if isinstance(limit, Expression)
            for name in limit.names
        }
        meanings = "; ".join(
            f"{name} is {_response_words(part)}" for name, part in named.items() if name in used
        )
        event = self.joined({name: self._event(limit) for name, limit in given.items()})
        return f"{event} ({meanings})" if meanings else event

    def assumptions(self) -> tuple[str, ...]:
        return tuple(self._assumptions())

    def facts(self) -> list[Fact]:
        """State the size of the model, and what each of its parts and limits selects."""
        model = self.model
        blocks = ", ".join(f"{len(block):,} {block.type}" for block in self.mesh.blocks)
        return [
            Fact(MODEL, f"{model.kind.replace('_', ' ')}, {model.free.sum():,} unknowns"),
            Fact("Mesh", f"{blocks} elements on {len(self.mesh.points):,} nodes"),
            Fact("Solver", model.stage.method),
            Fact(DIMENSION, f"{self.limit_state.dimension:,}"),
            *input_facts(self.limit_state.random),
            *self._part_facts(),
            *self._limit_facts(),
        ]

    def _part_facts(self) -> Iterator[Fact]:
        """Yield each material's elements, each support's nodes and each load's resultant."""
        stage = self.model.stage
        for name, cells in self.model.regions.items():
            yield Fact("Material", counted(len(cells), "element"), name)
        for name, support in stage.supports.items():
            if support.springs:
                action = "springs"
            elif stage.space.dofs > 1:
                action = "holds " + " and ".join(self.mesh.axes[axis] for axis in support.axes)
            else:
                action = "holds the value"
            yield Fact("Support", f"{action} at {counted(len(support.nodes), 'node')}", name)
        for name, (_, vectors) in self.load_arrows().items():
            yield Fact("Load", self._load_text(name, vectors), name)

    def _limit_facts(self) -> Iterator[Fact]:
        """Yield each named response at the means, and the places where each limit is checked."""
        limit_state = self.limit_state
        for name, response in limit_state.named.items():
            value = response.read(limit_state.at_means).item()
            yield Fact("Response", f"{value:.6g} at the means", name)
        for name, check in limit_state.checks.items():
            places = counted(len(check.place), "node" if check.place.kind == "nodes" else "point")
            text = "one number" if check.place.kind == "whole" else f"checked at {places}"
            yield Fact("Limit state", text, name)

    def load_arrows(self) -> dict[str, tuple[Floats, Floats]]:
        """Each load's points and its vectors there at the means, both (P, dimension). A flux follows the normal."""
        means = self.limit_state.at_means
        return {
            name: (
                load.place.points,
                np.sum([means[q].T * way for q, way in load.components], axis=0),
            )
            for name, load in self._loads.items()
        }

    @property
    def _loads(self) -> dict[str, Load]:
        """The loads of the last step, with the initial ones whole, as they stood on the ground that was found."""
        before = getattr(self.model.stage, "before", None)
        return self.model.stage.loads | (before.loads if before else {})

    def _load_text(self, name: str, vectors: Floats) -> str:
        """What the load acts on, and its resultant at the means."""
        load = self._loads[name]
        shares = load.weights[:, None] * vectors
        place = (
            counted(len(load.place), "point")
            if load.facets is None
            else counted(len(load.facets), "facet")
        )
        if load.kind == "flux":
            return f"flux on {place}, in all {-np.sum(shares * np.asarray(load.place.normals)):.6g}"
        return f"{load.kind} on {place}, in all {resultant(shares)}"

    def _event(self, limit: Limit | Expression) -> str:
        """Word the failure of one limit as a clause."""
        if isinstance(limit, Expression):
            return f"{limit} falls to zero or below"
        is_lower = limit.max is None
        bound = limit.min if is_lower else limit.max
        number = None if bound.names else float(bound.evaluate({}))
        shown = bound if number is None else f"{number:.6g}"
        passes = f"{'falls below' if is_lower else 'exceeds'} {shown}"

        named = self.limit_state.given_responses
        if limit.response in named and _place_words(limit) is None:
            return f"{_response_words(named[limit.response])} {passes}"
        place = _place_words(limit) or "anywhere"
        if limit.response.startswith("mohr_coulomb") and number == 0 and not is_lower:
            return f"the material first yields by the Mohr-Coulomb criterion {place}"
        is_vertical = (
            limit.response == f"displacement_{self.mesh.axes[-1]}"
            and self.model.kind != "plane_stress"
        )
        if is_vertical and is_lower and number is not None and number < 0:
            return f"the settlement {place} is more than {-number:.6g}"
        return f"{_name(limit.response)} {place} {passes}"

    def _assumptions(self) -> Iterator[str]:
        stage, kind = self.model.stage, self.model.kind
        if isinstance(stage, Static):
            shape = {"solid": "in three dimensions", "axisymmetric": "in a body of revolution"}
            yield f"Linear elasticity with small strains, {shape.get(kind, 'in ' + kind.replace('_', ' '))}."
            if kind == "plane_stress" and not stage.thickness:
                yield "The thickness is one."
            yield from _of_the_ground(stage)
        else:
            ring = " round an axis" if isinstance(stage.space.kinematics, Axisymmetric) else ""
            yield f"Steady, linear flow{ring}; nothing passes a boundary that has no value or flux."
        if any(isinstance(each, Unconfined) for each in self.model.stages):
            yield "The seepage has a free surface, above which there is no suction and no capillary flow."
        if any(isinstance(stage, Unconfined) and stage.run_off for stage in self.model.stages):
            yield "What the open ground cannot take of a flux runs off."
        parts = [*self.limit_state.given.values(), *self.limit_state.given_responses.values()]
        if any(getattr(part, "response", "").startswith("mohr_coulomb") for part in parts):
            yield "Mohr-Coulomb marks the first yield of the elastic stresses at one point. That is not collapse."


def _of_the_ground(stage: Static) -> Iterator[str]:
    if stage.before:
        source = "K0 and the weight above" if isinstance(stage.before, AtRest) else "its weight"
        yield f"Displacements count from the ground as it was found, whose stresses come from {source}."
    if stage.water:
        waters = dict.fromkeys(each.water for each in (stage.before, stage) if each)
        sources = ("steady seepage" if each.stages else "a water table" for each in waters)
        yield f"Drained, with pore pressure from {' at first, and then from '.join(sources)}."
        yield "Stresses are total unless they are called effective. Yield is judged in effective stress."
    elif any("friction" in region.given for region in stage.materials.regions.values()):
        yield "There is no pore pressure: stresses are total."


def _name(response: str) -> str:
    stem, _, axis = response.rpartition("_")
    if response not in _IN_WORDS and stem and set(axis) <= set("xyz"):
        return f"the {stem.replace('_', ' ')} {'along ' if len(axis) == 1 else ''}{axis}"
    return _IN_WORDS.get(response, response.replace("_", " "))


def _response_words(part: Response) -> str:
    """Word a named response, as in "the mean of the gradient on toe"."""
    reductions = {"max": "the largest value of ", "min": "the least value of ", None: ""}
    reduction = reductions.get(part.reduce, f"the {part.reduce} of ")
    return f"{reduction}{_name(part.response)} {_place_words(part) or 'over the body'}"


def _place_words(part: Limit | Response) -> str | None:
    """Word the place of a limit or a response; None if it has none, and so covers the body."""
    if part.at is not None:
        return f"at {spot(np.atleast_1d(part.at))}"
    if isinstance(part, Response) and part.along is not None:
        return "along " + " to ".join(spot(np.atleast_1d(point)) for point in part.along)
    groups = part.on if isinstance(part.on, list | tuple) else [part.on]
    clauses = []
    if part.on is not None and groups:
        clauses.append("on " + " or ".join(map(str, groups)))
    if part.where is not None:
        clauses.append(f"where {part.where}")
    return " ".join(clauses) or None
