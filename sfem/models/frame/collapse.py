"""A frame's limit state, and its rigid-plastic mechanisms as an idealised model of it."""

from functools import cached_property, partial
from numbers import Real

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError, at_key
from sfem.models.frame.mechanisms import Mechanism, Programme, find_mechanisms
from sfem.models.frame.peak import Peaks
from sfem.models.frame.quantities import Entry, Quantities
from sfem.models.frame.structure import Structure
from sfem.models.owned import OwnedLimitState
from sfem.probability.base import Marginal, is_marginal
from sfem.probability.variables import Variables, marginal_warnings, scalar_marginal
from sfem.reliability.design_points.search import FARTHEST
from sfem.reliability.limit_state import REFERENCE_RUNS
from sfem.reliability.mcfm.mode import Mode
from sfem.reliability.mcfm.orders import idealised_point
from sfem.reliability.results import failure_probability

_PIN = 1e-6  # of its mean strength is what a hinge keeps when its strength is drawn below zero
_NEVER = 1e9  # the load factor that stands for loads which bend nothing
_BATCH_WORK = 30_000
_BRITTLE = (
    0.5  # a hinge's steepest softening, over the stiffness with which the frame resists its turning
)
_MOST_BRITTLE, _BRITTLE_WINDOW = 24, 1.0  # starts, and of beta above the likeliest mechanism


class Collapse(OwnedLimitState):
    """The margin is the load factor at the first peak, less one.

    Attributes
    ----------
    quantities
        The hinges' strengths, and then the loads.
    mean_strengths, mean_loads, mean_peak
        With every variable at its physical mean.
    """

    no_answer = "have no first peak (a strength or load is not finite, or the load path was lost)"

    def __init__(
        self,
        structure: Structure,
        variables: Variables,
        *,
        member_correlation: float = 0.0,
        load_scale: float = 1.0,
    ) -> None:
        self.structure, self._hinges = structure, len(structure.names)
        layout = structure.layout
        entries = [
            Entry(
                name,
                layout.strength_keys.get(member, f"members.{member}.strength"),
                member,
                layout.members[member].strength,
            )
            for name, member in zip(structure.names, structure.members, strict=True)
        ] + [Entry(load.name, load.key, load.name, load.size, load_scale) for load in layout.loads]
        checked = {
            id(entry.quantity): _checked(entry).quantity for entry in entries
        }  # one object stays one
        entries = [entry._replace(quantity=checked[id(entry.quantity)]) for entry in entries]
        self.limit_states, self.random_variables = {"collapse": slice(0, 1)}, variables
        self.quantities = Quantities(entries, variables, member_correlation)
        self.dimension, self.inputs = self.quantities.dimension, self.quantities.slices
        self.batch_size = max(16, _BATCH_WORK // max(self._hinges, 7))
        self.run_cost = REFERENCE_RUNS / self.batch_size
        self.mean_strengths, self.mean_loads = np.split(self.quantities.means, [self._hinges])
        for index, (entry, mean) in enumerate(zip(entries, self.quantities.means, strict=True)):
            if not np.isfinite(mean) or (index < self._hinges and mean <= 0):
                wanted = "positive" if index < self._hinges else "finite"
                raise InputError(f"must be {wanted} at the means, not {mean:g}", entry.key)
        self.mean_peak = structure.peaks(self.mean_strengths[None], self.mean_loads[None])
        self.warnings = _collapsed(self.mean_peak.load_factor[0]) + _negative_strengths(
            entries[: self._hinges]
        )
        drawn = {
            entry.key: entry.quantity for entry in entries if isinstance(entry.quantity, Marginal)
        }
        self.warnings += marginal_warnings(drawn | variables.marginals)

    def values(self, u: Floats) -> tuple[Floats, Floats]:
        """The (n, hinges) strengths and (n, loads) loads at (n, d) points."""
        values = self.quantities.values(u)
        return np.maximum(values[:, : self._hinges], _PIN * self.mean_strengths), values[
            :, self._hinges :
        ]

    def describe(self, u: Floats) -> dict[str, float]:
        return self.quantities.describe(u)

    def component_name(self, component: int) -> str:
        return "collapse"

    @property
    def loaded(self) -> Bools:
        """Which loads are not always zero."""
        return (self.mean_loads != 0) | self._tangent[1][self._hinges :].any(axis=1)

    @cached_property
    def plastic_load_factor(self) -> float:
        """The load factor at which the frame would collapse at its means if its hinges did not soften."""
        return Programme(self.structure).load_factor(self.mean_strengths, self.mean_loads)

    @property
    def mean_effectivity(self) -> float:
        """The first peak over the rigid-plastic collapse load, at the means."""
        plastic = self.plastic_load_factor
        return float(self.mean_peak.load_factor[0] / plastic) if np.isfinite(plastic) else 1.0

    def always_fails(self) -> bool:
        """Whether the weakest mechanism collapses at every point within range; the peak never lies above it."""
        weakest = Programme(self.structure).weakest(self.mean_strengths, self.mean_loads)
        if weakest is None or self.plastic_load_factor > 1:
            return False
        if np.isinf(self._linearised(weakest)[0]):  # nothing in it is random
            return True
        point = idealised_point(self._mode("", weakest), np.zeros(self.dimension))
        return point.beta < -FARTHEST

    @cached_property
    def mechanisms(self) -> list[Mechanism]:
        """The rigid-plastic mechanisms that matter, the most probable first."""
        scatter = np.linalg.norm(self._tangent[1][self._hinges :], axis=1)
        return find_mechanisms(
            self.structure,
            self.mean_strengths,
            self.mean_loads,
            scatter,
            lambda each: self._linearised(each)[0],
        )

    @cached_property
    def starts(self) -> Floats:
        """The idealised design points; a mechanism's strengths are cut as softening cuts them at the means."""
        modes = [(mode, self.mean_effectivity) for mode in self.modes()] + [
            (mode, 1.0) for mode in self.brittle_modes()
        ]
        points = (idealised_point(mode, np.zeros(self.dimension), factor) for mode, factor in modes)
        return np.array([point.u for point in points if point.converged]).reshape(
            -1, self.dimension
        )

    def modes(self) -> list[Mode]:
        """The mechanisms as failure modes. Hinges are numbered from 1, as in the figures."""
        numbers = ([str(hinge + 1) for hinge in each.hinges] for each in self.mechanisms)
        names = (" ".join(["hinges" if len(each) > 1 else "hinge", *each]) for each in numbers)
        return list(map(self._mode, names, self.mechanisms))

    def brittle_modes(self) -> list[Mode]:
        """The forming of single hinges that soften so fast that the peak may come long before any mechanism."""
        relief, softening_rotation, _ = self.structure.hinges
        brittle = np.flatnonzero(
            self.mean_strengths / (4 * softening_rotation) > _BRITTLE * relief.diagonal()
        )
        rotations = np.eye(self._hinges)[brittle]
        kinks = [
            Mechanism(each, self.structure.elastic @ each) for each in (*rotations, *-rotations)
        ]
        ranked = sorted(((self._linearised(each)[0], number) for number, each in enumerate(kinks)))
        limit = (
            min((self._linearised(each)[0] for each in self.mechanisms), default=np.inf)
            + _BRITTLE_WINDOW
        )
        likely = [kinks[number] for beta, number in ranked[:_MOST_BRITTLE] if beta < limit]
        return [self._mode(f"first hinge {each.hinges[0] + 1}", each) for each in likely]

    def _mode(self, name: str, mechanism: Mechanism) -> Mode:
        """Its margin is dissipation less work, over the work at which it is likely to collapse."""
        backwards = ", reversed" if mechanism.work @ self.mean_loads < 0 else ""
        return Mode(
            name + backwards,
            partial(self._plastic_margin, mechanism, self._linearised(mechanism)[1]),
        )

    def _components(self, u: Floats) -> Floats:
        return self._margins_of(self.structure.peaks(*self.values(u)))[:, None]

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        strengths, loads = self.values(u)
        peaks = self.structure.peaks(strengths, loads)
        margins = self._margins_of(peaks)
        by_strength = peaks.by_strength * (strengths > _PIN * self.mean_strengths)
        by_load = -(margins[:, None] + 1) * (peaks.mode @ self.structure.elastic.T)
        return margins, self.quantities.pullback(u, np.hstack([by_strength, by_load]))

    def _margins_of(self, peaks: Peaks) -> Floats:
        return np.minimum(peaks.load_factor, _NEVER) - 1

    def _plastic_margin(
        self, mechanism: Mechanism, unit: float, u: Floats, nu: Floats
    ) -> tuple[Floats, Floats, Floats]:
        weights = (
            np.hstack(
                [np.outer(nu, np.abs(mechanism.rotation)), np.tile(-mechanism.work, (len(u), 1))]
            )
            / unit
        )
        values = self.quantities.values(u)
        dissipation = values[:, : self._hinges] @ np.abs(mechanism.rotation) / unit
        return (weights * values).sum(axis=1), self.quantities.pullback(u, weights), dissipation

    @cached_property
    def _tangent(self) -> tuple[Floats, Floats]:
        """The mean strengths and loads, and their slopes by ``u`` over one standard deviation either way."""
        ahead, behind = (
            self.quantities.values(sense * np.eye(self.dimension)) for sense in (1, -1)
        )
        return np.r_[self.mean_strengths, self.mean_loads], np.nan_to_num(ahead - behind).T / 2

    def _linearised(self, mechanism: Mechanism) -> tuple[float, float]:
        """A mechanism's second-moment index, and its dissipation at the point that belongs to that index."""
        means, slopes = self._tangent
        weights = np.r_[np.abs(mechanism.rotation), -mechanism.work]
        gradient, dissipation = weights @ slopes, weights[: self._hinges] @ self.mean_strengths
        if not gradient.any():
            return np.inf, dissipation
        u = -(weights @ means) * gradient / (gradient @ gradient)
        likely = dissipation + weights[: self._hinges] @ slopes[: self._hinges] @ u
        return float(weights @ means / np.linalg.norm(gradient)), max(likely, dissipation / 4)


def _checked(entry: Entry) -> Entry:
    """The entry with a number, a text or one of sfem's distributions."""
    with at_key(entry.key):
        if is_marginal(entry.quantity):
            if (marginal := scalar_marginal(entry.quantity)).characteristic is not None:
                raise InputError(
                    "is drawn many times, so has no one design value; name a variable",
                    "characteristic",
                )
            return entry._replace(quantity=marginal)
        if not isinstance(entry.quantity, Real | str):
            raise InputError(
                f"expected a number, an expression or a distribution, not {entry.quantity!r:.60}"
            )
    return entry


def _collapsed(load_factor: float) -> tuple[str, ...]:
    text = (
        f"The frame collapses at its means: its load peaks at {load_factor:.3g} times the mean loads. Expect a "
        "negative beta, and Pf above one half, which form and mcfm tend to understate. Check the units, and the loads "
        "against the strengths."
    )
    return (text,) if load_factor <= 1 else ()


def _negative_strengths(entries: list[Entry]) -> tuple[str, ...]:
    drawn = {entry.key: entry.quantity for entry in entries if isinstance(entry.quantity, Marginal)}
    return tuple(
        f"{key} is negative with a probability of {chance:.1g} at each hinge, which then counts as a pin. "
        "A lognormal strength avoids that."
        for key, marginal in drawn.items()
        if marginal.from_normal(-6.0) < 0
        and (chance := failure_probability(-float(marginal.to_normal(0.0))))
    )
