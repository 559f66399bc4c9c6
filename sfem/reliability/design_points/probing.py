"""From probes to design points. A failing probe ends explained by a plane, at a new design point, or as a stray."""

from functools import partial

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.reliability.design_points import probes
from sfem.reliability.design_points.collection import Collection
from sfem.reliability.design_points.search import (
    linearised,
    margins,
    rough_point,
    tangent_planes,
)
from sfem.reliability.design_points.within_failure import descended, jumping, pruned, turned_in
from sfem.reliability.results import Cost, DesignPoint
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, generator

_FIRST_STEPS, _FURTHER_PASSES = 3, 3
_FEW_VARIABLES = 500
_CLEAR = 1.005  # moves a point off a jump, which a difference would straddle
_PROBES_A_ROUND = 400  # for so many wide probes, one more round of them may show nothing new
_BENDING = 0.3  # the share of the wide probes that may fail unexplained


class Probing:
    """Probes both tails of every input, the mirror image of the nearest point, and widely spread points.

    Attributes
    ----------
    reach
        How far the probes have looked.
    nearest_lost
        The distance of the nearest probe that has no answer, short of every plane.
    bends, exhausted
        Whether a large share of the wide probes fail unexplained; and whether new points came until the searches ended.
    """

    def __init__(self, found: Collection, seed: int) -> None:
        self._found, self._limit_state, self._rng = (
            found,
            found.limit_state,
            generator(seed, Stream.PROBE),
        )
        self.reach, self.nearest_lost, self.bends, self.exhausted = 0.0, np.inf, False, False
        self._slow, self._cost = 0, Cost()
        self._lost = np.empty(
            (0, self._limit_state.dimension)
        )  # probes with no answer that are yet to be followed
        self._searches, self._earlier_regions, self._spent = 0, 0, False  # of the present pass

    @property
    def ridge(self) -> bool:
        """Whether steps crept along the limit at much the same distance, so that a design point stands for little."""
        return self._slow >= 2

    def probe(self, wide: int, reach: float | None = None) -> None:
        """Look as far as `reach`, by default as far as the nearest design point calls for, with `wide` wide probes.

        A mode with design points all round uses up the searches. For a sampler, the other inputs then get their own.
        """
        found = self._found
        if not (found.origin > 0).any() or (found.many and found.origin.min() <= 0):
            return
        free = np.ones(self._limit_state.dimension)
        self._probe_in(free, wide, reach)
        for _ in range(_FURTHER_PASSES if found.for_sampling else 0):
            if not (self._spent and 0 < (idle := self._idle()).sum() < free.sum()):
                return
            self._searches, self._earlier_regions, self._spent = 0, found.regions, False
            self._probe_in(free := idle, wide, reach)

    def _probe_in(self, free: Floats, wide: int, reach: float | None) -> None:
        """One pass, which moves only the columns in which `free` (d,) is one."""
        found = self._found
        self.reach = reach or found.reach
        directions = probes.input_directions(self._limit_state)
        directions = directions[(directions * free).any(axis=1)]
        mirrors = [-point.alpha for point in found.points[:1]]
        u, components = self._failing(
            self.reach * free * np.vstack([directions, -directions, *mirrors]), follow=True
        )
        left = self._account_for(u, components, patience=2 * SETTINGS.fruitless)
        if self._spent and left.any():
            found.strays += list(probes.crossings(self._limit_state, u[left], components[left]).u)
        if wide and not self._spent:
            self.reach = reach or found.reach
            spread = free * probes.wide_probes(directions, wide, self.reach, self._rng)
            u, components = self._failing(spread, follow=False)
            self._account_for(
                u, components, patience=SETTINGS.fruitless * (1 + len(spread) // _PROBES_A_ROUND)
            )
            self._unmask(u, components)
            self.bends |= bool(found.points) and self._unexplained(
                u, components
            ).sum() > _BENDING * len(spread)
        self._move_together(directions)
        self._add_to_design_points(directions, scanned=wide // 2)
        self._follow_the_lost()

    def follow(self, failing: Floats) -> None:
        """Account for failing points (n, d) that were met elsewhere."""
        self.reach = max(self.reach, self._found.reach)
        u, components = self._failing(failing, follow=False)
        self._account_for(u, components, patience=SETTINGS.fruitless)

    def _unmask(self, u: Floats, components: Ints) -> None:
        """Follow the probes that still fail when the inputs of the known design points are set to their medians.

        Round a concave region so many probes fail unexplained that they would hide those of a small one elsewhere.
        """
        found = self._found
        while found.planes and not self._spent and (rows := self._unexplained(u, components)).any():
            if not (idle := self._idle()).any():
                return
            u, components, regions = u[rows] * idle, components[rows], found.regions
            fails = probes.own_margins(self._limit_state, u, components) <= 0
            u, components = u[fails], components[fails]
            self._account_for(u, components, patience=SETTINGS.fruitless)
            if found.regions == regions:
                return

    def _move_together(self, directions: Floats) -> None:
        """Lower, and raise, all the inputs that have no part in a known design point: they may fail only together."""
        found, finds = self._found, -1
        while (
            found.planes
            and found.finds > finds
            and not self._spent
            and (idle := self._idle()).sum() > 1
        ):
            finds = found.finds
            u = np.outer(SETTINGS.common_shifts, directions.sum(axis=0) * idle)
            self._account_for(*self._failing(u, follow=False), patience=SETTINGS.fruitless)

    def _add_to_design_points(self, directions: Floats, *, scanned: int) -> None:
        """Probe the tails of each input that has no part in a design point, from just short of that point.

        A rare load may be too small to cause failure alone, and yet be the likeliest way to fail. Its occurrence and
        its size act only together, so further probes move all those inputs at once, with random signs. A point that
        is found in this way has its turn too, since rare loads may coincide. The nearest point also gets up to
        `scanned` probes short of the tails.
        """
        found, done, step = self._found, set[DesignPoint](), SETTINGS.bend_probes[1]
        while not self._spent:
            nearest = [each for each in found.points if each not in found.buried][
                : SETTINGS.many_regions
            ]
            if (point := next((each for each in nearest if each not in done), None)) is None:
                return
            done.add(point)
            if not 1 < point.beta < self.reach + 2:
                continue
            jump, rest = found.split(point)
            short = _CLEAR * jump + rest * (1 - step / max(float(np.linalg.norm(rest)), step))
            moves = probes.moves(self._limit_state, directions, point.alpha, self.reach, self._rng)
            u, scanned = (
                short
                + np.vstack([moves, probes.scans(directions, point.alpha, self.reach, scanned)]),
                0,
            )
            self._account_for(*self._failing(u, follow=False), patience=SETTINGS.fruitless)

    def _follow_the_lost(self) -> None:
        """A sampler counts a point with no answer as a failure, so a region of them that matters gets a stray."""
        found, lost, self._lost = self._found, self._lost, self._lost[:0]
        if not found.for_sampling or self._limit_state.on_error == "safe":
            return

        def values(u: Floats) -> Floats:
            return np.where(np.isnan(self._limit_state(u)), -1.0, 1.0)

        for _ in range(SETTINGS.fruitless):
            if not len(lost := lost[self._unexplained(lost, np.zeros(len(lost), dtype=int))]):
                return
            first = np.linalg.norm(lost, axis=1).argmin()
            u, lost = (
                pruned(values, lost[first], probes.input_parts(self._limit_state)),
                np.delete(lost, first, axis=0),
            )
            if np.count_nonzero(u) > 1 and np.linalg.norm(u) < self.reach + 2:
                nearest = turned_in(values, u, np.flatnonzero(u), found.tolerance)
                u = u if nearest is None else nearest
            if (
                not 0
                < np.linalg.norm(u)
                < (found.points[0].beta + 0.5 if found.points else self.reach)
            ):
                return
            found.strays.append(u)

    def _idle(self) -> Floats:
        """One for the (d,) columns of the inputs that have no part in any known region of failure, and else zero."""
        strays = [stray / np.linalg.norm(stray) for stray in self._found.strays if self._spent]
        return probes.idle_columns(
            self._limit_state, [*(plane.alpha for plane in self._found.planes), *strays]
        )

    def _depths(self, u: Floats, components: Ints) -> Floats:
        """How far each point lies beyond the nearest tangent plane; among few components, of its own."""
        found, depths = self._found, np.full(len(u), -np.inf)
        for plane in found.planes:
            own = found.many or plane.component is None or components == plane.component
            depths = np.where(own, np.maximum(depths, found.depths(plane, u)), depths)
        for stray in found.strays[: SETTINGS.most_searches]:
            depths = np.maximum(depths, (u - stray) @ stray / np.linalg.norm(stray))
        return depths

    def _unexplained(self, u: Floats, components: Ints) -> Bools:
        return self._depths(u, components) < -SETTINGS.unexplained

    def _failing(self, u: Floats, *, follow: bool) -> tuple[Floats, Ints]:
        """The probes that fail unexplained, each with a component that fails there; once for each of a few."""
        origin, points, failed = self._found.origin, [u[:0]], [np.empty(0, dtype=int)]
        for block in probes.evaluated(self._limit_state, u, len(origin)):
            with np.errstate(all="ignore"):
                progress = np.where(origin > 0, 1 - block.margins / origin, -np.inf)
            progress = np.where(origin == np.inf, block.margins <= 0, progress)
            leading = np.nan_to_num(progress, nan=-np.inf).argmax(axis=1)
            furthest = progress[np.arange(len(leading)), leading]
            lost = np.isnan(block.margins).any(axis=1) & (self._depths(block.u, leading) <= 0)
            self.nearest_lost = min(
                self.nearest_lost, np.linalg.norm(block.u[lost], axis=1).min(initial=np.inf)
            )
            self._lost = np.vstack([self._lost, block.u[lost]])
            rows, components = np.nonzero(progress >= 1)
            if self._found.many:
                rows, components = np.flatnonzero(furthest >= 1), leading[furthest >= 1]
            points.append(block.u[rows])
            failed.append(components)
            if follow and self._found.gradients and self._found.planes:
                further = self._followed(
                    block.u[furthest < 1], leading[furthest < 1], furthest[furthest < 1]
                )
                points.append(further[0])
                failed.append(further[1])
        u, components = np.vstack(points), np.concatenate(failed)
        self._found.saw_failing(u)
        unexplained = self._unexplained(u, components)
        return u[unexplained], components[unexplained]

    def _followed(self, u: Floats, components: Ints, progress: Floats) -> tuple[Floats, Ints]:
        """Failing points beyond the safe tail probes that came much nearer to failure than the planes predict.

        A rare load, say, may cause failure only together with a weak resistance.
        """
        depths = self._depths(u, components)
        with np.errstate(invalid="ignore"):
            predicted = np.maximum(
                1 - depths / np.minimum(self._depths(0 * u, components), -1e-9), 0
            )
        surprise = progress - np.nan_to_num(predicted)
        rows = np.argsort(-surprise, kind="stable")[: SETTINGS.fruitless]
        if not len(rows := rows[surprise[rows] > SETTINGS.surprise]):
            return u[:0], components[:0]
        u, components = u[rows], components[rows]
        betas, alphas = tangent_planes(
            self._limit_state, u, components, self._found.differences.step
        )
        gaps = betas - np.einsum("ij,ij->i", alphas, u)
        near = gaps < self.reach
        u, components = (u + (1.1 * gaps + 0.1)[:, None] * alphas)[near], components[near]
        fails = probes.own_margins(self._limit_state, u, components) <= 0
        return u[fails], components[fails]

    def _account_for(self, u: Floats, components: Ints, *, patience: int) -> Bools:
        """Go from failing points towards the origin, a few at a time, until that shows nothing new.

        Returns which of the points were neither tried nor explained.
        """
        found, untried, radii = self._found, np.ones(len(u), dtype=bool), np.linalg.norm(u, axis=1)
        together = SETTINGS.side_by_side if self._limit_state.has_gradient else SETTINGS.fruitless
        while (untried := untried & self._unexplained(u, components)).any() and not self._spent:
            rows = _most_promising(
                np.flatnonzero(untried), radii, self._depths(u, components), components
            )
            rows = rows[:together]
            untried[rows] = False
            crossings, fruitless = probes.crossings(self._limit_state, u[rows], components[rows]), 0
            found.saw_failing(crossings.u)
            before = found.finds
            merged, foreign, slow = self._first_steps(crossings)
            for row in np.flatnonzero(~merged):
                if fruitless < patience and self._unexplained(u[rows], components[rows])[row]:
                    start, component = crossings.u[row], int(components[rows[row]])
                    new = self._settle(
                        start, component, jump=crossings.jumps[row], foreign=foreign[row]
                    )
                    fruitless += not new
                    self._slow += bool(slow[row]) and not new
                    self._searches += 1
                    self._spare_gradients()
            most = 2 * (SETTINGS.many_regions if found.for_sampling else SETTINGS.few_components)
            self._spent = (
                found.regions - self._earlier_regions > most
                or self._searches > SETTINGS.most_searches
            )
            self.exhausted |= self._spent
            if found.finds == before:
                patience -= SETTINGS.fruitless
            if patience <= 0:
                break
        return untried & self._unexplained(u, components)

    def _spare_gradients(self) -> None:
        """A sampler goes on without differences once they have taken long: a stray serves it nearly as well."""
        most = SETTINGS.most_gradients * max(self._limit_state.dimension, _FEW_VARIABLES)
        if (
            self._found.for_sampling
            and not self._limit_state.has_gradient
            and self._cost.runs > most
        ):
            self._found.gradients = False

    def _first_steps(self, crossings: probes.Crossings) -> tuple[Bools, Bools, Bools]:
        """A few of Hasofer and Lind's steps, side by side.

        Returns which crossings turn towards a known design point; which at first face quite another way or have a
        nearer plane, and so may belong to a region that a step along the gradient leaves, such as a corner or that of
        a rare load; and which did neither.
        """
        found = self._found
        merged, foreign, slow = np.zeros((3, len(crossings.u)), dtype=bool)
        if not (found.points and found.gradients):
            return merged, ~foreign, slow
        rows = np.flatnonzero(~crossings.jumps)
        known, u = np.array([point.alpha for point in found.points]), crossings.u[rows]
        for step in range(_FIRST_STEPS):
            if not len(rows):
                break
            betas, alphas = tangent_planes(
                self._limit_state, u, crossings.components[rows], found.differences.step
            )
            cosines = alphas @ known.T
            no_nearer = (
                betas[:, None]
                > np.array([point.beta for point in found.points]) - SETTINGS.unexplained
            )
            if not step:
                foreign[rows] = ~((cosines > SETTINGS.foreign) & no_nearer).any(axis=1)
            merged[rows] = ((cosines > SETTINGS.merging) & no_nearer).any(axis=1)
            going = ~(merged | foreign)[rows] & (betas > 0) & np.isfinite(alphas).all(axis=1)
            rows, u = rows[going], np.minimum(betas[going], self.reach)[:, None] * alphas[going]
        slow[rows] = np.linalg.norm(u, axis=1) < found.points[0].beta + 1
        return merged, foreign, slow

    def _settle(self, failing: Floats, component: int, *, jump: bool, foreign: bool) -> bool:
        """Find the design point of the region of a failing point, or else keep a stray. True if that is new."""
        found = self._found
        if found.gradients and not jump:
            reached = found.search(failing, component, persist=False)
            if reached.converged and reached.beta < np.linalg.norm(failing) + 0.05:
                before = found.finds
                found.add(reached, component)
                if found.finds > before or not foreign:
                    return found.finds > before
        values, inputs = (
            partial(margins, self._limit_state, component),
            probes.input_parts(self._limit_state),
        )
        failing = pruned(values, failing, inputs)
        if values(_CLEAR * failing[None])[0] <= 0:
            failing = _CLEAR * failing

        def unexplained(u: Floats) -> bool:
            return bool(self._unexplained(u[None], np.array([component]))[0])

        nearest = None
        if found.gradients and unexplained(failing):
            linearise = partial(
                linearised, self._limit_state, component, step=found.differences.step
            )
            held = jumping(values, linearise, failing, inputs)
            failing = descended(values, linearise, failing, held, unexplained)
            if unexplained(failing):
                nearest = turned_in(
                    values, failing, held if len(held) else np.flatnonzero(failing), found.tolerance
                )
        failing = failing if nearest is None else nearest
        found.saw_failing(failing[None])
        if not (unexplained(failing) and np.linalg.norm(failing) < self.reach + 0.5):
            return False
        if nearest is not None:
            new = found.add(rough_point(nearest), component)[0]
            if len(held):
                found.jumps[found.planes[-1]] = held
            return new
        found.strays.append(failing)
        found.finds += 1
        return True


def _most_promising(rows: Ints, radii: Floats, depths: Floats, components: Ints) -> Ints:
    """The rows: in turn the nearest to the origin and the furthest from any plane, each component's first ahead."""
    by_radius, by_depth = (
        np.argsort(np.argsort(each[rows], kind="stable")) for each in (radii, depths)
    )
    rows = rows[np.argsort(np.minimum(2 * by_radius, 2 * by_depth + 1), kind="stable")]
    firsts = np.zeros(len(rows), dtype=bool)
    firsts[np.unique(components[rows], return_index=True)[1]] = True
    return rows[np.argsort(~firsts, kind="stable")]
