"""Laws with principal axes, which a `rotation` turns: orthotropic elasticity and conductivity.

With C the law in its own axes, and T the matrix that takes strains or gradients to those axes,
``D = Tᵀ C T``. All these matrices are built as formulas, since their entries may be random.
"""

from collections.abc import Collection
from itertools import product

import numpy as np

from sfem.basics.errors import InputError
from sfem.fem.kinematics import Kinematics
from sfem.fem.laws.law import Bound, Law

_Matrix = dict[tuple[str, str], str]
"""The formulas of the entries that are not zero, by the names of their row and column."""

_POSITIVE_DEFINITE = (
    "must leave the material with a positive stiffness in every direction: a determinant must be "
    "positive"
)


def orthotropic(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """Build orthotropic elasticity, if any of the elastic constants is a list.

    The constants are young = [E1, E2, E3], poisson = [ν12, ν13, ν23] and shear = [G12, G13, G23];
    one value serves for all three. In a plane, two moduli [E1, E2] describe a bedded material that
    is the same along axes 1 and 3: E3 = E1 and ν32 = ν12. Returns None if the material's `keys`
    hold no such list, or if the unknown is a scalar.
    """
    if kinematics.dofs == 1 or not {"young_1", "poisson_1", "shear_1"} & set(keys):
        return None
    young = _value_names("young", keys, (2, 3) if kinematics.dimension == 2 else (3,))
    poisson = _value_names("poisson", keys, (2, 3) if len(young) == 2 else (3,))
    shear = _value_names("shear", keys, (3,))

    # The compliances s_ij in the plane of axes 1 and 2, and their determinant.
    formulas = {
        "s11": f"1 / {young[0]}",
        "s22": f"1 / {young[1]}",
        "s12": f"-{poisson[0]} * s11",
        "minor": "s11 * s22 - s12 * s12",
    }
    bounds = [Bound(key, key) for key in dict.fromkeys(young + shear)]
    bounds.append(Bound(poisson[0], "minor / (s11 * s22)", _POSITIVE_DEFINITE))

    # Invert the compliance by cofactors: 2 by 2 in plane stress, and otherwise 3 by 3.
    if "zz" not in kinematics.components:
        normal_part = {
            ("xx", "xx"): "s22 / minor",
            ("yy", "yy"): "s11 / minor",
            ("xx", "yy"): "-s12 / minor",
        }
    else:
        is_bedded = len(young) == 2 and "poisson_3" not in keys
        formulas["s33"] = f"1 / {young[2 % len(young)]}"
        formulas["s13"] = f"-{poisson[1]} * s11"
        formulas["s23"] = "s12" if is_bedded else f"-{poisson[2]} * s22"
        formulas["det"] = "s33 * minor - s11 * s23 * s23 - s22 * s13 * s13 + 2 * s12 * s13 * s23"
        bounds.append(Bound(poisson[0], "det / (s11 * s22 * s33)", _POSITIVE_DEFINITE))
        cofactors = {
            ("xx", "xx"): "s22 * s33 - s23 * s23",
            ("yy", "yy"): "s11 * s33 - s13 * s13",
            ("zz", "zz"): "minor",
            ("xx", "yy"): "s13 * s23 - s12 * s33",
            ("xx", "zz"): "s12 * s23 - s13 * s22",
            ("yy", "zz"): "s12 * s13 - s23 * s11",
        }
        normal_part = {entry: f"({cofactor}) / det" for entry, cofactor in cofactors.items()}
    shear_part = {(name, name): key for name, key in zip(("xy", "xz", "yz"), shear, strict=True)}
    return _rotated_law(kinematics, keys, formulas, normal_part | shear_part, bounds)


def anisotropic_darcy(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """Build Darcy's law, if the conductivity is a list: [k1, k2] or [k1, k2, k3].

    Returns None if the material's `keys` hold no such list, or if the unknown is not a scalar.
    """
    if kinematics.dofs > 1 or "conductivity_1" not in keys:
        return None
    values = _value_names("conductivity", keys, (kinematics.dimension,))
    principal = {(axis, axis): key for axis, key in zip(kinematics.components, values, strict=True)}
    return _rotated_law(kinematics, keys, {}, principal, [Bound(key, key) for key in values])


def _value_names(key: str, keys: Collection[str], counts: tuple[int, ...]) -> list[str]:
    """Return the names ``key_1``, ``key_2``, … that the material's `keys` hold for a list.

    Their number must be among `counts`. A single value gives `key`, repeated ``counts[-1]`` times.
    """
    if key in keys:
        return [key] * counts[-1]
    found = [f"{key}_{number}" for number in (1, 2, 3) if f"{key}_{number}" in keys]
    if not found:
        raise InputError("is missing; an orthotropic material needs young, poisson and shear", key)
    if len(found) not in counts:
        allowed = " or ".join(map(str, counts))
        raise InputError(f"needs one value or {allowed} here, not {len(found)}", key)
    return found


def _rotated_law(
    kinematics: Kinematics,
    keys: Collection[str],
    formulas: dict[str, str],
    principal: _Matrix,
    bounds: list[Bound],
) -> Law:
    """Build the law ``D = Tᵀ C T`` from `principal`, the upper triangle of C.

    C is the law in the material's axes, and T takes strains to those axes. The intermediate results
    are added to `formulas`. `bounds` are the conditions of admissibility.
    """
    components = kinematics.components
    in_model = {entry: text for entry, text in principal.items() if entry[0] in components}
    matrix = _as_steps("c", in_model, formulas)
    matrix |= _transposed(matrix)
    if {"rotation", "rotation_1"} & set(keys):
        transformation = _transformation(kinematics, keys, formulas)
        half_turned = _as_steps("m", _product(matrix, transformation), formulas)
        matrix = _product(_transposed(transformation), half_turned)

    # Each entry of the upper triangle of D is one coefficient of the law.
    upper = {(i, j): text for (i, j), text in sorted(matrix.items()) if i <= j}
    basis = {}
    for (i, j), name in _as_steps("d", upper, formulas).items():
        row = components.index(i)
        column = components.index(j)
        basis[name] = np.zeros((len(components), len(components)))
        basis[name][row, column] = 1.0
        basis[name][column, row] = 1.0
    return Law(basis, formulas, bounds)


def _material_axes(
    kinematics: Kinematics, keys: Collection[str], formulas: dict[str, str]
) -> _Matrix:
    """Build the rotation matrix, whose column a holds the material's axis a.

    One angle turns about z. Three turn about x, then y, then z, as the axes of a correlation do.
    """
    if kinematics.dimension == 1 or (kinematics.dimension == 2 and "rotation" not in keys):
        raise InputError("takes one angle in 2D, and one or three in 3D", "rotation")

    # Each angle turns the first of its three axes towards the second, about the third.
    if "rotation" in keys:
        angles = {"xyz": "rotation"}
    else:
        angles = dict(zip(("yzx", "zxy", "xyz"), _value_names("rotation", keys, (3,)), strict=True))
    axes = {(axis, axis): "1" for axis in "xyz"}
    for order, angle in angles.items():
        i, j, about = tuple(order)
        cos = f"cos(radians({angle}))"
        sin = f"sin(radians({angle}))"
        step = {(i, i): cos, (j, j): cos, (j, i): sin, (i, j): f"-{sin}", (about, about): "1"}
        axes = _as_steps(f"q{about}", _product(step, axes), formulas)
    return axes


def _transformation(
    kinematics: Kinematics, keys: Collection[str], formulas: dict[str, str]
) -> _Matrix:
    """Build T, which takes strains or gradients from the mesh's axes to the material's.

    Its entries are added to `formulas`, and the matrix that is returned holds their names.
    """
    axes = _material_axes(kinematics, keys, formulas)
    entries = {}
    for local, given in product(kinematics.components, repeat=2):
        if kinematics.dofs == 1:
            terms = [axes[given, local]] if (given, local) in axes else []
        else:
            # A tensor turns with two factors. The share allows for engineering shear strains.
            pairs = [
                ((given[0], local[0]), (given[1], local[1])),
                ((given[1], local[0]), (given[0], local[1])),
            ]
            share = 0.5 if local[0] == local[1] else 1.0
            terms = [
                f"{share} * {axes[first]} * {axes[second]}"
                for first, second in pairs
                if first in axes and second in axes
            ]
        if terms:
            entries[local, given] = " + ".join(terms)
    return _as_steps("t", entries, formulas)


def _transposed(matrix: _Matrix) -> _Matrix:
    """Transpose a matrix of formulas."""
    return {(j, i): text for (i, j), text in matrix.items()}


def _product(left: _Matrix, right: _Matrix) -> _Matrix:
    """Multiply two matrices of formulas."""
    terms: dict[tuple[str, str], list[str]] = {}
    for (row, inner), first in left.items():
        for (other, column), second in right.items():
            if inner == other:
                terms.setdefault((row, column), []).append(f"{first} * {second}")
    return {entry: " + ".join(products) for entry, products in terms.items()}


def _as_steps(stem: str, matrix: _Matrix, formulas: dict[str, str]) -> _Matrix:
    """Add each entry to `formulas` as ``stem_i_j``, and return a matrix of those names."""
    formulas |= {f"{stem}_{i}_{j}": text for (i, j), text in matrix.items()}
    return {(i, j): f"{stem}_{i}_{j}" for i, j in matrix}
