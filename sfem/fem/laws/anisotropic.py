"""Laws with principal axes, which a `rotation` turns: orthotropic elasticity, and anisotropic conductivity.

With C the law in its own axes, and T the matrix that takes strains or gradients to those, ``D = T' C T``.
"""

from collections.abc import Collection
from itertools import product

import numpy as np

from sfem.basics.errors import InputError
from sfem.fem.kinematics import Kinematics
from sfem.fem.laws.law import Bound, Law

_Matrix = dict[tuple[str, str], str]
"""The formulas of the entries that are not zero."""

_DEFINITE = "must leave the material with a positive stiffness in every direction: a determinant must be positive"


def orthotropic(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """From young = [E1, E2, E3], poisson = [ν12, ν13, ν23] and shear = [G12, G13, G23]; one value serves for all three.

    In a plane, two moduli [E1, E2] describe a bedded material that is the same along axes 1 and 3: E3 = E1, ν32 = ν12.
    """
    if kinematics.dofs == 1 or not {"young_1", "poisson_1", "shear_1"} & set(keys):
        return None
    plane = kinematics.dimension == 2
    young = _listed("young", keys, (2, 3) if plane else (3,))
    poisson = _listed("poisson", keys, (2, 3) if len(young) == 2 else (3,))
    shear = _listed("shear", keys, (3,))
    formulas = {"s11": f"1 / {young[0]}", "s22": f"1 / {young[1]}", "s12": f"-{poisson[0]} * s11"}
    formulas["minor"] = "s11 * s22 - s12 * s12"
    bounds = [
        *(Bound(key, key) for key in dict.fromkeys(young + shear)),
        Bound(poisson[0], "minor / (s11 * s22)", _DEFINITE),
    ]
    if "zz" not in kinematics.components:
        inverse = {
            ("xx", "xx"): "s22 / minor",
            ("yy", "yy"): "s11 / minor",
            ("xx", "yy"): "-s12 / minor",
        }
    else:
        bedded = len(young) == 2 and "poisson_3" not in keys
        formulas |= {"s33": f"1 / {young[2 % len(young)]}", "s13": f"-{poisson[1]} * s11"}
        formulas["s23"] = "s12" if bedded else f"-{poisson[2]} * s22"
        formulas["whole"] = "s33 * minor - s11 * s23 * s23 - s22 * s13 * s13 + 2 * s12 * s13 * s23"
        bounds.append(Bound(poisson[0], "whole / (s11 * s22 * s33)", _DEFINITE))
        cofactors = {
            ("xx", "xx"): "s22 * s33 - s23 * s23",
            ("yy", "yy"): "s11 * s33 - s13 * s13",
            ("zz", "zz"): "minor",
            ("xx", "yy"): "s13 * s23 - s12 * s33",
            ("xx", "zz"): "s12 * s23 - s13 * s22",
            ("yy", "zz"): "s12 * s13 - s23 * s11",
        }
        inverse = {entry: f"({cofactor}) / whole" for entry, cofactor in cofactors.items()}
    sliding = {(name, name): key for name, key in zip(("xy", "xz", "yz"), shear, strict=True)}
    return _turned(kinematics, keys, formulas, inverse | sliding, bounds)


def anisotropic_darcy(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """From conductivity = [k1, k2] or [k1, k2, k3]."""
    if kinematics.dofs > 1 or "conductivity_1" not in keys:
        return None
    values = _listed("conductivity", keys, (kinematics.dimension,))
    principal = {(axis, axis): key for axis, key in zip(kinematics.components, values, strict=True)}
    return _turned(kinematics, keys, {}, principal, [Bound(key, key) for key in values])


def _listed(key: str, keys: Collection[str], counts: tuple[int, ...]) -> list[str]:
    """The names of a key's values, of which there are as many as one of `counts`; a single one is repeated."""
    if key in keys:
        return [key] * counts[-1]
    if not (found := [f"{key}_{number}" for number in (1, 2, 3) if f"{key}_{number}" in keys]):
        raise InputError("is missing; an orthotropic material needs young, poisson and shear", key)
    if len(found) not in counts:
        raise InputError(
            f"needs one value or {' or '.join(map(str, counts))} here, not {len(found)}", key
        )
    return found


def _turned(
    kinematics: Kinematics,
    keys: Collection[str],
    formulas: dict[str, str],
    principal: _Matrix,
    bounds: list[Bound],
) -> Law:
    """The law of a matrix whose entries on and above the diagonal are given in its own axes."""
    names = kinematics.components
    matrix = _named(
        "c", {entry: text for entry, text in principal.items() if entry[0] in names}, formulas
    )
    matrix |= {(j, i): text for (i, j), text in matrix.items()}
    if {"rotation", "rotation_1"} & set(keys):
        turn = _transformation(kinematics, keys, formulas)
        matrix = _product(
            {(j, i): text for (i, j), text in turn.items()},
            _named("m", _product(matrix, turn), formulas),
        )
    upper = {(i, j): text for (i, j), text in sorted(matrix.items()) if i <= j}
    basis = {}
    for (i, j), name in _named("d", upper, formulas).items():
        basis[name] = np.zeros((len(names),) * 2)
        basis[name][names.index(i), names.index(j)] = basis[name][
            names.index(j), names.index(i)
        ] = 1.0
    return Law(basis, formulas, bounds)


def _transformation(
    kinematics: Kinematics, keys: Collection[str], formulas: dict[str, str]
) -> _Matrix:
    """T. One angle turns about z; three turn about x, then y, then z, as the axes of a correlation do."""
    if kinematics.dimension == 1 or (kinematics.dimension == 2 and "rotation" not in keys):
        raise InputError("takes one angle in 2D, and one or three in 3D", "rotation")
    angles = (
        {"xyz": "rotation"}
        if "rotation" in keys
        else dict(zip(("yzx", "zxy", "xyz"), _listed("rotation", keys, (3,)), strict=True))
    )
    axes = {(axis, axis): "1" for axis in "xyz"}  # column a holds the material's axis a
    for order, angle in angles.items():
        i, j, about = tuple(order)
        cos, sin = f"cos(radians({angle}))", f"sin(radians({angle}))"
        step = {(i, i): cos, (j, j): cos, (j, i): sin, (i, j): f"-{sin}", (about, about): "1"}
        axes = _named(f"q{about}", _product(step, axes), formulas)
    entries = {}
    for own, given in product(kinematics.components, repeat=2):
        if kinematics.dofs == 1:
            terms = [axes[given, own]] if (given, own) in axes else []
        else:
            pairs = [
                ((given[0], own[0]), (given[1], own[1])),
                ((given[1], own[0]), (given[0], own[1])),
            ]
            share = 0.5 if own[0] == own[1] else 1.0
            terms = [
                f"{share} * {axes[a]} * {axes[b]}" for a, b in pairs if a in axes and b in axes
            ]
        if terms:
            entries[own, given] = " + ".join(terms)
    return _named("t", entries, formulas)


def _product(left: _Matrix, right: _Matrix) -> _Matrix:
    terms: dict[tuple[str, str], list[str]] = {}
    for ((i, inner), first), ((other, j), second) in product(left.items(), right.items()):
        if inner == other:
            terms.setdefault((i, j), []).append(f"{first} * {second}")
    return {entry: " + ".join(each) for entry, each in terms.items()}


def _named(stem: str, matrix: _Matrix, formulas: dict[str, str]) -> _Matrix:
    """Enter each entry among the formulas, and give its name in its place."""
    formulas |= {f"{stem}_{i}_{j}": text for (i, j), text in matrix.items()}
    return {(i, j): f"{stem}_{i}_{j}" for i, j in matrix}
