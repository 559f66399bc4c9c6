"""Isotropic laws: Hooke's, ``σ = λ tr(ε) I + 2 μ ε``, and Darcy's or Fourier's, ``-q = k ∇u``."""

from collections.abc import Collection

import numpy as np

from sfem.basics.errors import InputError
from sfem.fem.kinematics import Kinematics
from sfem.fem.laws.law import Bound, Law

# For each pair of moduli: μ, λ, and what λ becomes in plane stress.
_LAME = {
    ("young", "poisson"): (
        "young * (0.5 / (1 + poisson))",
        "young * (poisson / ((1 + poisson) * (1 - 2*poisson)))",
        "young * (poisson / (1 - poisson*poisson))",
    ),
    ("young", "shear"): (
        "shear",
        "shear * (shear / (3*shear - young) - 1)",
        "shear * (4*shear / (4*shear - young) - 2)",
    ),
    ("poisson", "shear"): (
        "shear",
        "shear * (2*poisson / (1 - 2*poisson))",
        "shear * (2*poisson / (1 - poisson))",
    ),
}


def hooke(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """From any two of Young's modulus, Poisson's ratio and the shear modulus."""
    if kinematics.dofs == 1:
        return None
    if len(moduli := tuple(key for key in ("young", "poisson", "shear") if key in keys)) != 2:
        raise InputError(
            f"give two of young, poisson and shear; it has {', '.join(moduli) or 'none'}"
        )
    (mu, lame, reduced), normal, thin = (
        _LAME[moduli[0], moduli[1]],
        kinematics.normal,
        "zz" not in kinematics.components,
    )
    half = 0.5 + 1e-12 if thin else 0.5
    bounds = [Bound(key, key) for key in moduli if key != "poisson"]
    if "poisson" in moduli:
        bounds.append(Bound("poisson", "poisson", "must lie above -1 and below 0.5", -1.0, half))
    else:
        bounds.append(
            Bound(
                "shear",
                "young / shear",
                "must keep young / shear below 3 (poisson 0.5)",
                0,
                2 + 2 * half,
            )
        )
    basis = {"lame": np.outer(normal, normal), "mu": np.diag(1 + normal)}
    return Law(basis, {"lame": reduced if thin else lame, "mu": mu}, bounds)


def darcy(kinematics: Kinematics, keys: Collection[str]) -> Law | None:
    """From the conductivity."""
    if kinematics.dofs > 1:
        return None
    if "conductivity" not in keys:
        raise InputError("is missing; add it", "conductivity")
    return Law(
        {"k": np.eye(kinematics.dimension)},
        {"k": "conductivity"},
        [Bound("conductivity", "conductivity")],
    )
