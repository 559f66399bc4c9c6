"""Isotropic laws: Hooke's, ``σ = λ tr(ε) I + 2 μ ε``, and Darcy's or Fourier's, ``-q = k ∇u``."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sfem.basics.errors import InputError
from sfem.fem.kinematics import Kinematics
from sfem.fem.laws.law import Bound, Law


class _LameParameters(NamedTuple):
    """The formulas for μ, for λ, and for what λ becomes in plane stress."""

    mu: str
    lame: str
    lame_in_plane_stress: str


_LAME_PARAMETERS = {
    ("young", "poisson"): _LameParameters(
        "young * (0.5 / (1 + poisson))",
        "young * (poisson / ((1 + poisson) * (1 - 2*poisson)))",
        "young * (poisson / (1 - poisson*poisson))",
    ),
    ("young", "shear"): _LameParameters(
        "shear",
        "shear * (shear / (3*shear - young) - 1)",
        "shear * (4*shear / (4*shear - young) - 2)",
    ),
    ("poisson", "shear"): _LameParameters(
        "shear",
        "shear * (2*poisson / (1 - 2*poisson))",
        "shear * (2*poisson / (1 - poisson))",
    ),
}


def hooke(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """Build Hooke's law from any two of Young's modulus, Poisson's ratio and the shear modulus.

    `keys` names the properties that the material gives. The law is in Lamé's λ and μ, and in plane
    stress λ is the reduced one, Eν / (1 − ν²). Returns None for a scalar unknown, as in diffusion.
    Raises `InputError` unless exactly two of the three are given.
    """
    if kinematics.dofs == 1:
        return None
    moduli = [key for key in ("young", "poisson", "shear") if key in keys]
    if len(moduli) != 2:
        given = ", ".join(moduli) or "none"
        raise InputError(f"give two of young, poisson and shear; it has {given}")
    is_plane_stress = "zz" not in kinematics.components

    # In plane stress λ stays finite at ν = 0.5, so that value itself is admissible.
    poisson_limit = 0.5 + 1e-12 if is_plane_stress else 0.5
    bounds = [Bound(key, key) for key in moduli if key != "poisson"]
    if "poisson" in moduli:
        rule = "must lie above -1 and below 0.5"
        bounds.append(Bound("poisson", "poisson", rule, -1.0, poisson_limit))
    else:
        rule = "must keep young / shear below 3 (poisson 0.5)"
        bounds.append(Bound("shear", "young / shear", rule, 0, 2 + 2 * poisson_limit))

    parameters = _LAME_PARAMETERS[moduli[0], moduli[1]]
    lame = parameters.lame_in_plane_stress if is_plane_stress else parameters.lame
    normal = kinematics.normal
    basis = {"lame": np.outer(normal, normal), "mu": np.diag(1 + normal)}
    return Law(basis, {"lame": lame, "mu": parameters.mu}, bounds)


def darcy(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """Build Darcy's or Fourier's law from one conductivity.

    `keys` names the properties that the material gives. Returns None unless the unknown is a
    scalar.
    """
    if kinematics.dofs > 1:
        return None
    if "conductivity" not in keys:
        raise InputError("is missing; add it", "conductivity")
    return Law(
        basis={"k": np.eye(kinematics.dimension)},
        formulas={"k": "conductivity"},
        bounds=[Bound("conductivity", "conductivity")],
    )
