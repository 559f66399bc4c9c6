"""The public collapse model."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from sfem.basics.arguments import Checked
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import check_name
from sfem.fields.random_field import RandomField
from sfem.mesh.mesh import Mesh
from sfem.models.collapse.at_means import Meshing
from sfem.models.collapse.body import Body
from sfem.models.collapse.groundwater import Seepage, water_source
from sfem.models.collapse.limit_state import CollapseLimitState
from sfem.models.collapse.limits import RESPONSES, factor_of, formula_margin, margin_of
from sfem.models.description.keys import Value
from sfem.models.description.limits import Limit, Response
from sfem.models.description.loads import Force, Pressure, Traction
from sfem.models.description.material import Material, given_materials
from sfem.models.description.supports import Fixed
from sfem.models.description.water import Water
from sfem.models.names import Names

_Load = Pressure | Traction | Force


class Collapse(Checked):
    """Rigid-plastic Mohr-Coulomb soil in plane strain, whose collapse is bounded from below and from above.

    Wherever a value is asked for, it may be a number, a `RandomField`, a distribution, or an expression in the
    coordinates and in the named `fields` and `variables`. Units are any consistent set; angles are in degrees.

    Parameters
    ----------
    mesh
        From `section_mesh`, `read_mesh` or `box_mesh`. It is cut into straight triangles, and refined where the bounds
        disagree, so a coarse one is best.
    materials
        Materials that cover each cell once, with `cohesion`, `friction`, the total `unit_weight`, and `dilation` if
        that is less than the friction.
    supports
        `Fixed` edges. Without any, a section has a fixed base and rollers on its sides.
    loads
        A `Pressure` or a `Traction` on edges. With ``footing="rough"`` or ``"smooth"`` it acts through a rigid footing,
        as may a total `Force`.
    water
        `Water` with a table, or with the boundaries of a seepage, for which the materials need a `conductivity`.
    kh
        The pseudo-static acceleration, as a share of gravity, towards +x.
    fields, variables, correlations
        As for `PlaneStrain`.
    cells, max_cells, gap
        About how many cells the samples are solved on; about how many the finest mesh may have; and the share
        within which the bounds at the means are close enough.
    **material
        In place of `materials`, the properties of one `Material` on the whole mesh, such as ``cohesion=``.
    """

    def __init__(
        self,
        mesh: Any,
        *,
        materials: Sequence[Material] | Mapping[str, Material] = (),
        supports: Sequence[Fixed] | Mapping[str, Fixed] = (),
        loads: Sequence[_Load] | Mapping[str, _Load] = (),
        water: Water | None = None,
        kh: Value = 0.0,
        fields: Mapping[str, RandomField] | None = None,
        variables: Mapping[str, Any] | None = None,
        correlations: Mapping[tuple[Any, Any], float] | None = None,
        cells: int = Meshing.cells,
        max_cells: int = Meshing.max_cells,
        gap: float = Meshing.gap,
        **material: Value,
    ) -> None:
        if not isinstance(mesh, Mesh):
            from sfem.mesh.read import as_mesh

            mesh = as_mesh(mesh)
        if mesh.dimension != 2:
            raise InputError(
                f"collapse is in plane strain, and this mesh is in {mesh.dimension}D", "model.mesh"
            )
        self.mesh, self._meshing = mesh, Meshing(cells, max_cells, gap)
        names = Names(mesh.axes, fields or {}, variables or {})
        parts = (
            names.resolved(
                "materials", given_materials(materials, material, Collapse), (Material,)
            ),
            names.resolved("supports", supports, (Fixed,)),
            names.resolved("loads", loads, (Pressure, Traction, Force)),
        )
        source = water_source(mesh, parts[0], water, names)
        with at_key("model"):
            seismic = names.expression(kh, "kh", "kh")
        names.correlate(correlations or {})
        if isinstance(source, Seepage):
            source.settle(names)
        self._body = Body(mesh, names, *parts, source, seismic)

    def __repr__(self) -> str:
        random = ", ".join(self._body.names.random) or "nothing"
        return f"<Collapse: {self.mesh.cell_count:,} elements; random: {random}>"

    def falls_below(
        self,
        response: str = "safety_factor",
        limit: Value = 1.0,
        *,
        loads: Sequence[str] | None = None,
        min_depth: float | None = None,
        within: Sequence[float] | None = None,
    ) -> CollapseLimitState:
        """The limit state of the ``safety_factor``, or of the ``load_factor`` on the named `loads` (all by default).

        Only slides at least `min_depth` deep count, and only soil `within` two x may move. Its ``mean_value()`` gives
        both bounds at the means. For ``uplift`` or ``pore_pressure`` in a place, give a `Limit` to `limit_state`.
        """
        return self.limit_state(
            {response: Limit(response, min=limit, loads=loads, min_depth=min_depth, within=within)}
        )

    def limit_state(
        self, limits: Mapping[str, Limit | str], responses: Mapping[str, Response] | None = None
    ) -> CollapseLimitState:
        """The series system of several limits, by name.

        In place of a `Limit` may stand a margin: an expression in the named `responses` and the variables.
        """
        body = self._body.changed(None, {})
        names, named, margins = body.names, {}, {}
        if not isinstance(limits, Mapping) or not limits:
            raise InputError("give at least one limit state, by name", "limit_states")
        for name, response in names.resolved("responses", responses or {}, (Response,)).items():
            with at_key(f"responses.{name}"):
                check_name(name, (*names.random, *names.coordinates))
                named[name] = factor_of(body, response, f"responses.{name}")
        formulas = {name: limit for name, limit in limits.items() if isinstance(limit, str)}
        parts = {name: limit for name, limit in limits.items() if name not in formulas}
        for name, limit in names.resolved("limit_states", parts, (Limit,)).items():
            margins[name] = margin_of(body, name, limit, named)
        carrier = next(chain((margin.factor for margin in margins.values()), named.values()), None)
        for name, text in formulas.items():
            with at_key(f"limit_states.{name}"):
                formula = names.expression(text, "g", "g", spatial=False, also=[*named, *RESPONSES])
                margins[name] = formula_margin(body, formula, named, carrier)
        return CollapseLimitState(
            body, {name: margins[name] for name in limits}, named, self._meshing
        )
