"""Material laws. The weak form, the batched assembly, stresses and adjoints follow from a `Law`."""

from collections.abc import Collection
from pkgutil import resolve_name

from sfem.fem.kinematics import Kinematics
from sfem.fem.laws.law import Law

LAWS = (
    "anisotropic:orthotropic",
    "anisotropic:anisotropic_darcy",
    "isotropic:hooke",
    "isotropic:darcy",
)
"""Functions in this folder, as ``module:function``, in the order in which they are tried.

Each takes the kinematics and a material's keys, and returns None if it does not apply.
"""


def law_for(kinematics: Kinematics, keys: Collection[str]) -> Law:
    """Return the first of the `LAWS` that applies to a material with these keys."""
    functions = (resolve_name(f"{__name__}.{name}") for name in LAWS)
    return next(filter(None, (make_law(kinematics, keys) for make_law in functions)))
