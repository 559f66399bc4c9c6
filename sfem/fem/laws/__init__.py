"""Material laws. The weak form, the batched assembly, stresses and adjoints follow from a `Law`."""

from collections.abc import Collection

from sfem.fem.kinematics import Kinematics
from sfem.fem.laws.anisotropic import anisotropic_darcy, orthotropic
from sfem.fem.laws.isotropic import darcy, hooke
from sfem.fem.laws.law import Law

LAWS = (orthotropic, anisotropic_darcy, hooke, darcy)
"""Each takes the kinematics and a material's keys, and returns None if it does not apply."""


def law_for(kinematics: Kinematics, keys: Collection[str]) -> Law:
    """Return the first of the `LAWS` that applies to a material with these keys."""
    return next(filter(None, (make_law(kinematics, keys) for make_law in LAWS)))
