"""One failure mode of an idealised model."""

from collections.abc import Callable
from dataclasses import dataclass

from sfem.arrays import Floats


@dataclass(frozen=True)
class Mode:
    """One failure mode of an idealised model, in the elaborate model's standard normal space.

    Attributes
    ----------
    name
        What a report calls it.
    margin
        Maps points ``u`` (n, d) and factors ``nu`` (n,) on the resistances to the margins (n,), their gradients by
        ``u`` (n, d) and their derivatives by ``nu`` (n,). The margins have the units of the elaborate model's, so
        that the effectivity factor at a point is the ``nu`` that makes the two equal.
    component
        The component of the elaborate model that this mode imitates; None for whichever governs.
    """

    name: str
    margin: Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
    component: int | None = None
