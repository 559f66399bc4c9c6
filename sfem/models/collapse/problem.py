"""A collapse model with its limit states, as a case file describes it."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict

from sfem.models.collapse.adapted import Adapted
from sfem.models.collapse.diagnostics import of_cracks
from sfem.models.collapse.groundwater import Seepage
from sfem.models.collapse.plausibility import free_water
from sfem.models.description.description import Description, describe, digest
from sfem.models.description.facts import DIMENSION, MODEL, Fact
from sfem.models.description.material import Material
from sfem.models.on_mesh.facts import input_facts, resultant
from sfem.models.problem import Problem
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import MeanValueResult


class CollapseProblem(Problem):
    """The problem of a collapse limit state. Its `mesh` is the one that was given."""

    kind = "collapse"
    limit_state: Adapted

    def __init__(self, limit_state: Adapted) -> None:
        self.limit_state, self.body, self.mesh = (
            limit_state,
            limit_state.body,
            limit_state.body.given_mesh,
        )
        self.fields, self.warnings, self.mesh_hash = (
            limit_state.random.fields,
            limit_state.warnings,
            self.mesh.hash,
        )

    def mean_value(self) -> MeanValueResult:
        return self.limit_state.mean_value()

    def quantity(self, text: str) -> LimitState:
        return self.limit_state.quantity(text)

    @property
    def materials(self) -> Mapping[str, Material]:
        """The materials by name, with expressions for their values."""
        return self.body.parts["materials"]

    def description(self) -> Description:
        """Describe the mesh, parts, water, options, random inputs and limits."""
        state = self.limit_state
        body = self.body
        # An uplift or a pore pressure has its place in the body, and not in its margin.
        places = {gauge.key: digest(gauged.points) for gauge, gauged in body.gauges.items()}
        return describe(
            self.kind,
            mesh=self.mesh_hash,
            parts=body.parts,
            water=body.water.given if body.water else None,
            options={"kh": body.kh, **asdict(state.meshing)},
            limits=state.margins,
            responses={**state.named, **places},
            failure=self.failure,
            **body.names.arguments(),
        )

    def failure_event(self) -> str:
        return self.joined(
            {name: margin.event for name, margin in self.limit_state.margins.items()}
        )

    def assumptions(self) -> tuple[str, ...]:
        body = self.body
        reduced = [name for name, soil in body.soils.items() if "dilation" in soil]
        flow = (
            "The flow rule is associated (dilation equals friction), which can overstate the "
            "strength of steep slopes."
        )
        if reduced:
            flow = (
                f"The flow rule of {', '.join(reduced)} is not associated: its strength is reduced after Davis, and "
                "the bounds are those of the reduced soil."
            )
        stated = [
            "Plane strain; rigid-plastic Mohr-Coulomb soil, which does not soften.",
            flow,
            "There is no tension cut-off, so cohesive soil carries tension and no crack opens by itself.",
            *of_cracks(body),
        ]
        factors = self.limit_state.factors
        if any(factor.min_depth for factor in factors):
            stated.append(
                "Slides shallower than min_depth are kept out by a cohesion in the skin, whose part in the factor is "
                "then taken off."
            )
        if any(factor.gauge and factor.gauge.response == "uplift" for factor in factors):
            stated.append(
                "Against uplift stands only the weight of the soil and of free water, and no load."
            )
        if any(not (factor.loads or factor.gauge) for factor in factors):
            stated.append(
                "The factor of safety divides the cohesion and the tangent of the friction angle."
            )
        if body.assumed_supports:
            stated.append("The base is fixed and the sides are on rollers.")
        if body.water:
            stated.append("Pore pressure acts in every material.")
            stated += free_water(self.limit_state.start)
        if isinstance(body.water, Seepage):
            stated.append(
                "The seepage is steady, and the bounds leave out the error of its own mesh."
            )
        if body.is_seismic:
            stated.append(
                "The earthquake is a static force of kh times the total weight, towards +x."
            )
        if any(load.footing for load in body.loads.values()):
            stated.append("A rigid footing may turn, and does not lift off cohesive soil.")
        return tuple(stated)

    def facts(self) -> list[Fact]:
        """State the meshes, the random inputs, the parts, the water and the limits."""
        state = self.limit_state
        meshes = [f"{self.mesh.cell_count:,} elements as given"]
        if state.dimension:
            meshes.append(f"samples are solved on {state.mesh.cell_count:,} triangles")
        meshes.append(f"refined up to about {state.meshing.max_cells:,}")
        return [
            Fact(MODEL, "collapse in plane strain, by a lower and an upper bound"),
            Fact("Mesh", "; ".join(meshes)),
            Fact(DIMENSION, f"{state.dimension:,}"),
            *input_facts(state.random),
            *self._part_facts(),
            *(Fact("Limit state", margin.event, name) for name, margin in state.margins.items()),
        ]

    def _part_facts(self) -> Iterator[Fact]:
        """Yield each material's area, each support's axes, each load, the water and kh."""
        body = self.body
        for name in body.soils:
            area = body.mesh.measures[body.mesh.groups[f"materials.{name}"].cells].sum()
            yield Fact("Material", f"an area of {area:.5g}", name)
        for name, axes in body.supports.items():
            yield Fact("Support", "holds " + " and ".join("xy"[axis] for axis in axes), name)
        for name in body.loads:
            yield Fact("Load", self._load_text(name), name)
        if body.water:
            yield Fact("Water", body.water.description())
        if body.is_seismic:
            yield Fact("kh", str(body.kh))

    def _load_text(self, name: str) -> str:
        load, kind = self.body.loads[name], "flexible"
        if footing := load.footing:
            kind = f"{'half of ' if footing.halved else ''}a rigid {'rough' if footing.rough else 'smooth'} footing"
        return f"{kind}, {load.length:.5g} long, in all {resultant(self.limit_state.start.load_vectors(name))}"
