"""Reasons to doubt a continuum model, found from its solution at the means before any analysis."""

from sfem.models.continuum.diagnostics import accuracy, biases, free_surface, slips
from sfem.models.continuum.limits import Limits


def diagnostics(limits: Limits) -> tuple[str, ...]:
    """Warnings in plain sentences."""
    kinds = (slips, accuracy, free_surface, biases)
    return tuple(dict.fromkeys(warning for kind in kinds for warning in kind.warnings(limits)))
