"""A continuum model on ever finer meshes, and whether its results settle there."""

import math
from collections.abc import Sequence

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.continuum.problem import ContinuumProblem
from sfem.reliability.limit_state import LimitState, Wrapper
from sfem.reliability.results import SamplingResult

_SLOWEST = 2**-0.5
"""Changes that shrink by less than this in a halving, which is an order below 1/2, do not converge in practice."""

_NOTABLE = 0.03  # the relative change of a response that is worth a word
_Z = 1.96


class Halvings:
    """The model with its cells halved any number of times. Each is built once."""

    def __init__(self, model: ContinuumLimitState) -> None:
        self._models = [model]

    def model(self, times: int) -> ContinuumLimitState:
        """With the cells halved so many times."""
        while len(self._models) <= times:
            self._models.append(self._models[0].rebuilt(mesh=self._models[-1].mesh.refined()))
        return self._models[times]

    def shifted(self) -> LimitState:
        """The model itself, with its limits moved by as much as one halving moves the margins at the origin."""
        return _Shifted(self.model(0), self.model(1))

    def divergence(self) -> str:
        """In a sentence, which response at the means does not settle over two halvings; empty if all do."""
        try:
            found = [
                ContinuumProblem(self.model(times)).mean_value().responses for times in range(3)
            ]
        except InputError:
            return ""
        for name in found[0]:
            values = [each[name] for each in found]
            first, second = np.diff(values)
            if first * second > 0 and abs(second) > max(
                _SLOWEST * abs(first), _NOTABLE * abs(values[-1])
            ):
                return (
                    f"The result does not converge: as the elements are halved, {name} at the means goes "
                    f"{', '.join(f'{each:.3g}' for each in values)}. It is read at or near a singular point, such as a "
                    "re-entrant corner, a point load or the end of a support, so Pf belongs to the mesh and not to the "
                    "structure. Check the mean over a length that has a physical meaning, or keep away from that point."
                )
        return ""


def noise(first: SamplingResult, second: SamplingResult) -> float:
    """The 95% half-width of the logarithm of the ratio of two estimates."""
    return _Z * math.hypot(first.cov or 0.0, second.cov or 0.0)


def change_ratio(results: Sequence[SamplingResult]) -> float | None:
    """The factor by which a halving shrinks the change of beta; None unless the changes of Pf stand out from the noise.

    It compares the two halves of the series.
    """
    stride = max((len(results) - 1) // 2, 1)
    if len(last := results[-2 * stride - 1 :: stride]) < 3 or any(
        each.beta is None for each in last
    ):
        return None
    changes = np.abs(np.diff(np.log([each.pf or 0.0 for each in last])))
    if changes[0] < noise(*last[:2]) or changes[1] < 1.5 * noise(*last[1:]):
        return None
    first, second = np.diff([each.beta or 0.0 for each in last])
    return float(max(second / first, 0.0) ** (1 / stride))


def pf_divergence(results: Sequence[SamplingResult]) -> str:
    """In a sentence, that Pf does not settle on these ever finer meshes; empty if it does, or may."""
    if (change_ratio(results) or 0.0) < _SLOWEST:
        return ""
    return (
        f"The result does not converge on these meshes: as the elements are halved, Pf goes "
        f"{', '.join(f'{each.pf:.2g}' for each in results)}, so the mesh error is larger than it shows here. A stress "
        "or gradient in a rough field does that: check its mean over a length, or use a smoother correlation."
    )


class _Shifted(Wrapper):
    def __init__(self, model: ContinuumLimitState, finer: ContinuumLimitState) -> None:
        super().__init__(model)
        before, after = _least_margins(model), _least_margins(finer)
        self._shifts = np.concatenate(
            [
                np.full(part.stop - part.start, (after[name] - before[name]) / model.scales[name])
                for name, part in model.limit_states.items()
            ]
        )

    def _components(self, u: Floats) -> Floats:
        return self.model.components(u) + self._shifts

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        chosen = (
            self._components(u).argmin(axis=1) if component is None else np.full(len(u), component)
        )
        g, gradients = self._jacobian(u, chosen[:, None])
        return g[:, 0], gradients[:, 0]

    def _jacobian(self, u: Floats, components: Ints) -> tuple[Floats, Floats]:
        g, gradients = self.model.jacobian(u, components)
        return g + self._shifts[components], gradients


def _least_margins(model: ContinuumLimitState) -> dict[str, float]:
    """Each limit's margin at the origin, in the units of its response."""
    margins = model.components(np.zeros(model.dimension))[0]
    return {
        name: float(margins[part].min()) * model.scales[name]
        for name, part in model.limit_states.items()
    }
