"""The warnings that suit every model on a mesh.

A check is a function that takes a `ModelAtMeans` and yields diagnostics. To add one, write it in a
module of this folder, beside its `Message`, and enter it in `CHECKS`.
"""

from collections.abc import Callable, Iterable, Iterator

from sfem.basics.diagnostics import Diagnostic
from sfem.models.on_mesh.diagnostics.at_means import ModelAtMeans
from sfem.models.on_mesh.diagnostics.units import buoyant_unit_weights, friction_in_radians

CHECKS: list[Callable[[ModelAtMeans], Iterable[Diagnostic]]] = [
    friction_in_radians,
    buoyant_unit_weights,
]


def common_warnings(model: ModelAtMeans) -> Iterator[Diagnostic]:
    """Run the `CHECKS` in order."""
    for check in CHECKS:
        yield from check(model)
