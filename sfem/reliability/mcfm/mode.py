"""One failure mode of an idealised model."""

from collections.abc import Callable
from dataclasses import dataclass

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats


@dataclass(frozen=True)
class Mode(Checked):
    """One failure mode of an idealised model, in the elaborate model's standard normal space.

    Attributes
    ----------
    name
        What a report calls it.
    margin
        Maps points ``u`` (n, d) and factors ``nu`` (n,) on the resistances to the margins (n,),
        their gradients by ``u`` (n, d) and their derivatives by ``nu`` (n,). Any units will do, but
        those of the elaborate model's margins save a run or two.
    component
        The component of the elaborate model that this mode imitates; None for whichever governs.
    """

    name: str
    margin: Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
    component: int | None = None
