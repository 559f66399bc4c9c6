"""From the description of a model to its chain of stages."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sfem.basics.arrays import Bools
from sfem.basics.errors import InputError, at_key, unknown
from sfem.fem.kinematics import Axisymmetric
from sfem.fem.space import Space
from sfem.mesh.geometry import spot
from sfem.models.continuum.materials import Materials
from sfem.models.continuum.pore_pressure import Groundwater, Hydrostatic, Seeping
from sfem.models.continuum.stage import Conduction
from sfem.models.continuum.static import AtRest, Static
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.description.material import Material
from sfem.models.description.supports import Fixed, Prescribed
from sfem.models.description.water import Water
from sfem.models.names import Names
from sfem.models.water import checked_water, unit_weight_of

INITIAL_STRESSES = ("gravity", "k0", "none")


def conduction(kind: str, space: Space, names: Names, parts: Mapping[str, Any]) -> Conduction:
    """The one stage of a diffusion model."""
    _require_keys(kind, parts["materials"], Conduction.keys)
    for name, support in parts["supports"].items():
        if getattr(support, "level", None) is not None and not parts.get("free_surface"):
            raise InputError(
                "needs model.free_surface = true; without it, give value", f"supports.{name}.level"
            )
    materials = Materials(space, parts["materials"], Conduction.keys)
    stage = (Unconfined if parts.get("free_surface") else Conduction)(
        space, materials, parts["supports"], parts["loads"]
    )
    if (water := checked_water(parts.get("water"))) is not None:
        if water.table is not None or water.boundaries:
            raise InputError(
                "a diffusion model finds the water itself; give only its unit_weight", "water"
            )
        stage.water = Seeping(stage, unit_weight_of(water, names))
    return stage


def static(kind: str, space: Space, names: Names, parts: Mapping[str, Any]) -> Static:
    """The last step of an elastic model, after any seepage and initial state."""
    given, removed, added = (
        checked_water(parts.get("water"), staged=True),
        *(_cells(space, parts, key) for key in ("excavate", "place")),
    )
    found, changing = given and given.initial, bool(removed.any() or added.any())
    if changing and given and given.boundaries and not found:
        cause = "excavating or placing changes the seepage, so give the table or the boundaries that the ground had"
        raise InputError(f"is missing; {cause}", "water.initial")
    initial = _initial_stress(parts, changing=changing or bool(found))
    seeping = any(each and each.boundaries for each in (given, found))
    _require_keys(kind, parts["materials"], (*Static.keys, *(Conduction.keys if seeping else ())))
    _require_k0(space, parts["materials"], added, wanted=initial == "k0")
    if (removed & added).any():
        raise InputError(
            f"the element at {spot(space.mesh.centroids[removed & added][0])} is excavated too",
            "model.place",
        )
    first, last = space.within(~added), space.within(~removed)
    water = _groundwater(last, parts["materials"], given, names, "water")
    materials, loads, before = (
        Materials(space, parts["materials"], Static.keys),
        parts["loads"],
        None,
    )
    supports = _with_the_axis(space, parts["supports"])
    if initial != "none":
        at_rest = {name: _at_rest(part) for name, part in supports.items()}
        earlier = {name: part for name, part in loads.items() if getattr(part, "initial", False)}
        kind_of_state = AtRest if initial == "k0" else Static
        own = _groundwater(first, parts["materials"], found, names, "water.initial") or water
        before = kind_of_state(first, materials, at_rest, earlier, water=own, initial=True)
    return Static(
        last,
        materials,
        supports,
        loads,
        thickness=parts.get("thickness"),
        water=water,
        before=before,
    )


def _groundwater(
    space: Space, materials: Mapping[str, Material], water: Water | None, names: Names, key: str
) -> Groundwater | None:
    if water is None:
        return None
    if water.boundaries:
        return Seeping.through(space, materials, water, names, key)
    return Hydrostatic(space, water, names, key)


def _require_keys(kind: str, materials: Mapping[str, Material], keys: tuple[str, ...]) -> None:
    for name, material in materials.items():
        for key in Material.values:
            if getattr(material, key) is not None and key not in keys:
                unless = (
                    " without [water.boundaries]"
                    if key in Conduction.keys and kind != "plane_stress"
                    else ""
                )
                cause = f"does not belong to a {kind} model{unless}, whose materials take {', '.join(dict.fromkeys(keys))}"
                raise InputError(cause, f"materials.{name}.{key}")


def _cells(space: Space, parts: Mapping[str, Any], key: str) -> Bools:
    chosen = np.zeros(space.mesh.cell_count, dtype=bool)
    if (place := parts.get(key)) is not None:
        with at_key(f"model.{key}"):
            place = place if isinstance(place, Mapping) else {"on": place}
            for other in place.keys() - {"on", "where"}:
                raise unknown("key", other, ("on", "where"))
            chosen[space.mesh.select_cells(**place)] = True
            if chosen.all():
                raise InputError("takes the whole mesh; name the region with 'on' or 'where'")
    return chosen


def _initial_stress(parts: Mapping[str, Any], *, changing: bool) -> str:
    earlier = [name for name, load in parts["loads"].items() if getattr(load, "initial", False)]
    initial = parts.get("initial_stress") or ("gravity" if changing or earlier else "none")
    if initial not in INITIAL_STRESSES:
        raise unknown("value", initial, INITIAL_STRESSES, "model.initial_stress")
    if initial == "none" and changing:
        cause = "excavating or placing, or a change of the water, starts from a state: give gravity or k0"
        raise InputError(cause, "model.initial_stress")
    if earlier and initial != "gravity":
        raise InputError('needs model.initial_stress = "gravity"', f"loads.{earlier[0]}.initial")
    return initial


def _require_k0(
    space: Space, materials: Mapping[str, Material], added: Bools, *, wanted: bool
) -> None:
    for name, material in materials.items():
        with at_key(f"materials.{name}"):
            if material.k0 is not None and not wanted:
                raise InputError('has no effect without model.initial_stress = "k0"', "k0")
            if (
                material.k0 is None
                and wanted
                and not added[space.mesh.select_cells(material.on, material.where)].all()
            ):
                raise InputError("is missing; the K0 procedure needs it of all the ground", "k0")


def _with_the_axis(space: Space, supports: Mapping[str, Any]) -> Mapping[str, Any]:
    """Nodes on the axis of a body of revolution cannot leave it."""
    if (
        not isinstance(space.kinematics, Axisymmetric)
        or space.mesh.bounds[0, 0] > space.mesh.tolerance
    ):
        return supports
    return {"(the axis)": Fixed(fix="x", where="x == 0"), **supports}


def _at_rest(support: Any) -> Any:
    """A prescribed displacement belongs to the step after the initial state."""
    if not isinstance(support, Prescribed):
        return support
    axes = list(support.value) if isinstance(support.value, dict) else None
    return Fixed(support.on, axes, where=support.where, at=support.at)
