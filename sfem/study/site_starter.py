"""A first case for a site in layers: a section with a region and a field for each layer."""

import numpy as np
import shapely

from sfem.basics.arrays import Floats
from sfem.fields.surface import surface_at
from sfem.site.layer import long_axis
from sfem.site.layered import LayeredFit
from sfem.site.stored import FILE_NAME, symbol_of
from sfem.study.starter import bare_keys, quoted

_TAKEN = ("soil", "ground", "base", "left", "right")
_LENGTH = 4.0  # the least length of the section, over its depth
_CUT = 0.4  # the height of the cut, over the section's depth
_RUN = 2.0  # the cut's horizontal run for each metre of height

_TOLERANCE = 0.1
"""In metres: how closely a line follows its surface, and the least thickness of a region."""

_PLACEHOLDER = "    # a placeholder"
_ELASTIC = ("young_modulus", "constrained_modulus")

_HEAD = """\
# A starter case: its regions and fields are those of the fitted layers. Change each value that is
# marked as a placeholder.
# After each change, 'sfem check case.toml' draws the model as it was understood.
title = "Starter case for a site in layers"
units = "kN, m, kPa"
"""

_SLIDING = """\
[limit_states.sliding]
response = "safety_factor"
min = 1.0
"""
_LEAST_DEPTH = (
    "min_depth = 1.0    # a placeholder: shallower slides, as on a face of sand, do not count\n"
)

_SETTLEMENT = """\
[supports.base]
on = "base"
fix = ["x", "y"]

[supports.sides]
on = ["left", "right"]
fix = ["x"]

[loads.building]
on = "building"
pressure = 100.0    # a placeholder

[limit_states.settlement]
response = "displacement_y"
min = -0.05    # a placeholder
"""

_ANALYSES = """\
[analyses.mean]
method = "mean_value"

[analyses.auto]
target_cov = 0.1

[analyses.next]
method = "next_sounding"
"""


def layer_keys(site: LayeredFit) -> dict[str, str]:
    """Return for each layer the bare TOML key that names its folder, region and material."""
    return dict(
        zip(site.fits, bare_keys(list(site.fits), "layer", r"[^A-Za-z0-9_]+", _TAKEN), strict=True)
    )


def site_case(site: LayeredFit, line: list[list[float]] | None) -> str:
    """Return the text of a starter case, which is to lie beside the folders of the layers' fits.

    It is a settlement problem if all the fits are of moduli, and otherwise a slope. `line` holds
    the section's ends in plan; by default it runs along the soundings.
    """
    is_elastic = all(fit.quantity in _ELASTIC for fit in site.fits.values())
    depth = site.ground.mean() - site.boundaries[:, -1].mean()
    ends = (
        np.array(line)
        if line
        else long_axis(site.plan, max(_LENGTH * depth, 1.2 * np.hypot(*np.ptp(site.plan, 0))))
    )

    # The surfaces along the section, at even steps and opposite each sounding.
    length = float(np.linalg.norm(ends[1] - ends[0]))
    direction = (ends[1] - ends[0]) / length
    opposite = ((site.plan - ends[0]) @ direction).clip(0, length)
    x = np.unique(np.concatenate([np.linspace(0, length, 41), opposite]).round(1))
    surfaces = np.column_stack([site.ground, site.boundaries[:, 1:]])
    ground, *bottoms = surface_at(site.plan, surfaces, ends[0] + np.outer(x, direction)).T

    mesh = ["[model.mesh]"]
    if is_elastic or np.ptp(ground) > _CUT * depth / 2:
        mesh.append(
            f"ground = {_line(x, ground)}"
            "    # through the soundings' ground levels; y is the elevation"
        )
    else:
        corners = np.array(
            [0, (length - _RUN * _CUT * depth) / 2, (length + _RUN * _CUT * depth) / 2, length]
        )
        corners[1:3] = corners[1:3].clip(length / 4, 3 * length / 4)
        levels = ground.mean() - _CUT * depth * np.array([0, 0, 1, 1])
        mesh.append(f"ground = {_line(corners, levels)}{_PLACEHOLDER}: a cut; y is the elevation")
        ground = np.interp(x, corners, levels)
    bottoms[-1] = np.minimum(bottoms[-1], ground - 1)
    mesh.append(f"base = {_line(x, bottoms[-1])}")
    if is_elastic:
        mesh.append(f"stretches.building = [{0.4 * length:.1f}, {0.6 * length:.1f}]{_PLACEHOLDER}")

    # The highest layer that the section meets is the default region, "soil".
    tables: list[str] = []
    top = ground
    for (name, key), bottom in zip(layer_keys(site).items(), bottoms, strict=True):
        if (np.minimum(top, ground) - np.maximum(bottom, bottoms[-1])).max() > 3 * _TOLERANCE:
            if tables:
                mesh.append(f"regions.{key}.below = {_line(x, top)}")
            tables += _layer_tables(site, name, key, key if tables else "soil", ends, is_elastic)
            top = bottom

    model = f'[model]\ntype = "{"plane_strain" if is_elastic else "collapse"}"\n'
    has_sand = any(fit.quantity == "friction_angle" for fit in site.fits.values())
    sliding = _SLIDING + (_LEAST_DEPTH if has_sand else "")
    rest = [_SETTLEMENT] if is_elastic else [*_water(site, x, ground), sliding]
    return "\n".join([_HEAD, model, "\n".join(mesh) + "\n", *tables, *rest, _ANALYSES])


def _layer_tables(
    site: LayeredFit, name: str, key: str, region: str, ends: Floats, is_elastic: bool
) -> list[str]:
    """Write the TOML tables of the field and the material of the layer `name`.

    `key` is the layer's bare TOML key, `region` its group of cells, and `ends` the section's ends
    in plan.
    """
    fit = site.fits[name]
    symbol = f"{symbol_of(fit)}_{key}"
    field = [f"[fields.{symbol}.data]", f'fit = "{key}/{FILE_NAME}"', f"line = {ends.tolist()}"]
    material = [f"[materials.{quoted(name) if name != key else key}]", f'on = "{region}"']
    if is_elastic:
        # E = M (1 + ν)(1 − 2ν)/(1 − ν) for a constrained modulus M.
        young = (
            symbol
            if fit.quantity == "young_modulus"
            else f"{symbol} * (1 + 0.3) * (1 - 2 * 0.3) / (1 - 0.3)"
        )
        material += [f'young = "{young}"', f"poisson = 0.3{_PLACEHOLDER}"]
    else:
        strengths = {
            "undrained_strength": [f'cohesion = "{symbol}"', "friction = 0.0"],
            "friction_angle": ["cohesion = 0.0", f'friction = "{symbol}"'],
        }
        material += strengths.get(
            fit.quantity, [f"cohesion = 30.0{_PLACEHOLDER}: write the strength in {symbol}"]
        )
        weight = site.strata[name].unit_weight
        material.append(
            f"unit_weight = 18.0{_PLACEHOLDER}" if weight is None else f"unit_weight = {weight}"
        )
    return ["\n".join(field) + "\n", "\n".join(material) + "\n"]


def _water(site: LayeredFit, x: Floats, ground: Floats) -> list[str]:
    """Write the table ``[water]`` at the highest water level that the fits used, if they used any.

    The water table is kept below the ground, whose elevations at `x` are `ground`. The TOML text is
    returned in a list, which is empty if they used none.
    """
    relations = [stratum.relation for stratum in site.strata.values() if stratum.relation]
    levels = [relation.water_level for relation in relations if relation.water_level is not None]
    if not levels:
        return []
    table = _line(x, np.minimum(max(levels), ground - 2 * _TOLERANCE))
    return [
        f"[water]\ntable = {table}{_PLACEHOLDER}: "
        "the soundings' water level, or the ground if that is lower\n"
    ]


def _line(x: Floats, y: Floats) -> str:
    """The fewest points that follow a line closely (Douglas and Peucker), as a TOML array."""
    points = shapely.get_coordinates(
        shapely.LineString(np.column_stack([x, y])).simplify(_TOLERANCE)
    )
    return str([[round(across, 1) + 0.0, round(up, 2) + 0.0] for across, up in points.tolist()])
