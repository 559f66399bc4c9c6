"""The passes of the search for failure that use probes; `finder` lists them and defines the terms.

A failing probe ends in one of three ways: a known tangent plane explains it, it leads to a new
design point, or it is kept as a stray, which is a failing point with no design point.
"""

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
from sfem.reliability.design_points.within_failure import (
    damped_descent,
    jump_variables,
    pruned,
    random_search_in,
)
from sfem.reliability.results import Cost, DesignPoint
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, generator

_FIRST_STEPS = 3  # of HL-RF, before a full search
_MOST_REPEATS = 3  # of the passes, in the idle inputs
_FEW_VARIABLES = 500
_OFF_JUMP = 1.005  # the factor that moves a point off a jump, which a difference would straddle
_PROBES_PER_ROUND = (
    400  # for every so many wide probes, one more round of searches may be fruitless
)
_CONCAVE_SHARE = 0.3  # of the wide probes; if more fail unexplained, the limit state is concave


class Probing:
    """Probes for failure that the known design points do not explain, and follows it up.

    Attributes
    ----------
    reach
        How far from the origin the probes have looked.
    nearest_nan
        The distance of the nearest probe with a NaN margin that lies short of every tangent plane.
    concave
        Whether a large share of the wide probes failed unexplained.
    exhausted
        Whether new points were still being found when the allowed searches ran out.
    """

    def __init__(self, found: Collection, seed: int) -> None:
        self.reach = 0.0
        self.nearest_nan = np.inf
        self.concave = False
        self.exhausted = False
        self._found = found
        self._limit_state = found.limit_state
        self._rng = generator(seed, Stream.PROBE)
        self._cost = Cost()
        self._creeping_searches = 0
        self._nan_probes = np.empty((0, self._limit_state.dimension))  # not yet followed up

        # These three start afresh when the passes are repeated.
        self._searches = 0
        self._earlier_regions = 0
        self._out_of_searches = False

    @property
    def ridge(self) -> bool:
        """True if steps crept along g = 0 at nearly constant β, so one design point says little."""
        return self._creeping_searches >= 2

    def probe(self, wide: int, reach: float | None = None) -> None:
        """Evaluate g at trial points, and search from those that fail outside the known regions.

        `wide` is the number of random points of inflated variance. The points lie out to `reach`
        from the origin; by default, as far as failure could add to Pf. Nothing is done if the
        origin fails in every component, or in any one of many.
        """
        found = self._found
        if not (found.origin > 0).any() or (found.many and found.origin.min() <= 0):
            return
        self._run_passes(np.ones(self._limit_state.dimension), wide, reach)
        if found.for_sampling:
            self._repeat_in_idle_inputs(wide, reach)

    def follow(self, failing: Floats) -> None:
        """Search for new design points from failing points (n, d) that a sampler found."""
        self.reach = max(self.reach, self._found.reach)
        self._probe_at(failing)

    # The passes

    def _run_passes(self, free: Floats, wide: int, reach: float | None) -> None:
        """Look for failure by each kind of trial point in turn, in the columns of u set in `free`.

        `wide` is the number of inflated-variance probes, and `reach` how far from the origin to
        look.
        """
        directions = probes.input_directions(self._limit_state)
        directions = directions[(directions * free).any(axis=1)]

        self.reach = reach or self._found.reach
        self._probe_tails(free, directions)
        if wide and not self._out_of_searches:
            self.reach = reach or self._found.reach
            self._probe_widely(free, directions, wide)
        self._shift_idle_inputs(directions)
        self._probe_beside_design_points(directions, scanned=wide // 2)
        self._centre_on_nan_regions()

    def _probe_tails(self, free: Floats, directions: Floats) -> None:
        """Look for failure in each input's tails, and opposite the nearest design point.

        `free` (d,) masks the columns of u that may move, and `directions` (m, d) raise each input.
        """
        found = self._found
        opposite = [-point.alpha for point in found.points[:1]]
        tails = self.reach * free * np.vstack([directions, -directions, *opposite])
        u, components = self._unexplained_failures(tails, follow_near_misses=True)
        left = self._account_for(u, components, patience=2 * SETTINGS.fruitless)
        if self._out_of_searches and left.any():
            found.strays += list(probes.crossings(self._limit_state, u[left], components[left]).u)

    def _follow_near_misses(
        self, u: Floats, components: Ints, progress: Floats
    ) -> tuple[Floats, Ints]:
        """Find failing points beyond safe points `u` that came nearer to failing than predicted.

        A rare load, say, may cause failure only together with a weak resistance. `progress` (n,) is
        1 - g(u) / g(0). Returns the failing points and their components.
        """
        # Compare with the progress that the known tangent planes predict.
        depths = self._depths(u, components)
        with np.errstate(invalid="ignore"):
            depths_at_origin = np.minimum(self._depths(0 * u, components), -1e-9)
            predicted = np.maximum(1 - depths / depths_at_origin, 0)
        surprise = progress - np.nan_to_num(predicted)
        rows = np.argsort(-surprise, kind="stable")[: SETTINGS.fruitless]
        rows = rows[surprise[rows] > SETTINGS.surprise]
        if not len(rows):
            return u[:0], components[:0]
        u = u[rows]
        components = components[rows]

        # Step along the normal to a little beyond each probe's own tangent plane.
        step = self._found.differences.step
        betas, alphas = tangent_planes(self._limit_state, u, components, step)
        gaps = betas - np.einsum("ij,ij->i", alphas, u)
        near = gaps < self.reach
        beyond = u + (1.1 * gaps + 0.1)[:, None] * alphas
        return self._only_failing(beyond[near], components[near])

    def _probe_widely(self, free: Floats, directions: Floats, count: int) -> None:
        """Look for new failure regions at `count` random points of inflated variance.

        `free` (d,) masks the columns of u that may move, and `directions` (m, d) raise each input.

        If over 30% of them fail outside the known regions, the limit state is marked as concave.
        """
        points = free * probes.wide_probes(directions, count, self.reach, self._rng)
        u, components = self._unexplained_failures(points)
        patience = SETTINGS.fruitless * (1 + len(points) // _PROBES_PER_ROUND)
        self._account_for(u, components, patience=patience)
        self._probe_behind_known_regions(u, components)
        if self._found.points:
            self.concave |= self._unexplained(u, components).sum() > _CONCAVE_SHARE * len(points)

    def _probe_behind_known_regions(self, u: Floats, components: Ints) -> None:
        """Search from the points `u` that still fail with all influential inputs at their medians.

        Around a concave region, so many trial points fail short of the tangent planes that the few
        from a small region elsewhere would otherwise never be chosen.
        """
        found = self._found
        while found.planes and not self._out_of_searches:
            rows = self._unexplained(u, components)
            if not rows.any():
                return
            idle = self._idle_columns()
            if not idle.any():
                return
            regions_before = found.regions
            u, components = self._only_failing(u[rows] * idle, components[rows])
            self._account_for(u, components, patience=SETTINGS.fruitless)
            if found.regions == regions_before:
                return

    def _shift_idle_inputs(self, directions: Floats) -> None:
        """Look for failure with all inputs that influence no design point shifted at once.

        Such inputs may cause failure only together. It repeats while it finds new regions.
        """
        found = self._found
        finds_before = -1
        while found.planes and found.finds > finds_before and not self._out_of_searches:
            idle = self._idle_columns()
            if idle.sum() <= 1:
                return
            finds_before = found.finds
            self._probe_at(np.outer(SETTINGS.common_shifts, directions.sum(axis=0) * idle))

    def _probe_beside_design_points(self, directions: Floats, *, scanned: int) -> None:
        """Look for failure just short of each design point, moving the inputs with α ≈ 0 there.

        A rare load may be too small to cause failure alone, and yet be the likeliest way to fail.
        Its occurrence and its size act only together, so besides each input's tails, further trial
        points move all those inputs at once, with random signs. New design points are treated
        likewise, since rare loads may coincide. The nearest point also gets up to `scanned` trial
        points short of the tails.
        """
        found = self._found
        inset = SETTINGS.bend_probes[1]
        done: set[DesignPoint] = set()
        while not self._out_of_searches:
            nearest = [point for point in found.points if point not in found.dominated]
            waiting = [point for point in nearest[: SETTINGS.many_regions] if point not in done]
            if not waiting:
                return
            point = waiting[0]
            done.add(point)
            if not 1 < point.beta < self.reach + 2:
                continue

            # Stay past the point's jumps, and back off to the safe side in the other variables.
            jump, rest = found.split(point)
            short = _OFF_JUMP * jump + rest * (1 - inset / max(float(np.linalg.norm(rest)), inset))
            moves = probes.moves(self._limit_state, directions, point.alpha, self.reach, self._rng)
            scans = probes.scans(directions, point.alpha, self.reach, scanned)
            scanned = 0
            self._probe_at(short + np.vstack([moves, scans]))

    def _centre_on_nan_regions(self) -> None:
        """Add a sampling centre in each nearby region where g is NaN, which counts as failure.

        This is done only for a sampler, and not if `on_error` is "safe".
        """
        found = self._found
        points = self._nan_probes
        self._nan_probes = points[:0]
        if not found.for_sampling or self._limit_state.on_error == "safe":
            return

        def negative_where_nan(u: Floats) -> Floats:
            return np.where(np.isnan(self._limit_state(u)), -1.0, 1.0)

        for _ in range(SETTINGS.fruitless):
            points = points[self._unexplained(points, np.zeros(len(points), dtype=int))]
            if not len(points):
                return

            # Move the nearest probe as close to the origin as its region allows.
            first = np.linalg.norm(points, axis=1).argmin()
            u = pruned(negative_where_nan, points[first], probes.input_parts(self._limit_state))
            points = np.delete(points, first, axis=0)
            if np.count_nonzero(u) > 1 and np.linalg.norm(u) < self.reach + 2:
                nearest = random_search_in(
                    negative_where_nan, u, np.flatnonzero(u), found.tolerance
                )
                u = u if nearest is None else nearest

            farthest = found.points[0].beta + 0.5 if found.points else self.reach
            if not 0 < np.linalg.norm(u) < farthest:
                return
            found.strays.append(u)

    def _repeat_in_idle_inputs(self, wide: int, reach: float | None) -> None:
        """If the searches ran out, look for failure again in the inputs with no influence yet.

        A mode with design points all around the origin would otherwise leave none for other modes.
        """
        free_count = float(self._limit_state.dimension)
        for _ in range(_MOST_REPEATS):
            if not self._out_of_searches:
                return
            idle = self._idle_columns()
            if not 0 < idle.sum() < free_count:
                return
            free_count = idle.sum()
            self._searches = 0
            self._earlier_regions = self._found.regions
            self._out_of_searches = False
            self._run_passes(idle, wide, reach)

    # Judging probes

    def _probe_at(self, u: Floats) -> None:
        """Evaluate points (n, d), and search from those that fail outside the known regions."""
        failing, components = self._unexplained_failures(u)
        self._account_for(failing, components, patience=SETTINGS.fruitless)

    def _only_failing(self, u: Floats, components: Ints) -> tuple[Floats, Ints]:
        """Keep the points (n, d), and their components, at which that component fails."""
        fails = probes.own_margins(self._limit_state, u, components) <= 0
        return u[fails], components[fails]

    def _idle_columns(self) -> Floats:
        """Mask (d,), of ones and zeros, of the inputs that influence no known failure region."""
        normals = [plane.alpha for plane in self._found.planes]
        if self._out_of_searches:
            normals += [stray / np.linalg.norm(stray) for stray in self._found.strays]
        return probes.idle_columns(self._limit_state, normals)

    def _depths(self, u: Floats, components: Ints) -> Floats:
        """The (n,) greatest signed distances of points into any known failure region.

        A region lies beyond a tangent plane, or beyond a failing point that has no design point.

        Among few components, only the planes of a point's own component count.

        The distance is negative short of every region, and -inf if no region applies.
        """
        found = self._found
        depths = np.full(len(u), -np.inf)
        for plane in found.planes:
            applies = found.many or plane.component is None or components == plane.component
            depths = np.where(applies, np.maximum(depths, found.depths(plane, u)), depths)
        for stray in found.strays[: SETTINGS.most_searches]:
            depths = np.maximum(depths, (u - stray) @ stray / np.linalg.norm(stray))
        return depths

    def _unexplained(self, u: Floats, components: Ints) -> Bools:
        """Mask (n,) of the points that lie well short of every known failure region."""
        return self._depths(u, components) < -SETTINGS.unexplained

    def _unexplained_failures(
        self, u: Floats, *, follow_near_misses: bool = False
    ) -> tuple[Floats, Ints]:
        """Evaluate points `u`, and return (points, components) that fail outside the known regions.

        Among few components, a probe is returned once for each component that fails there.
        """
        found = self._found
        origin = found.origin
        points = [u[:0]]
        failed = [np.empty(0, dtype=int)]
        for block in probes.evaluated(self._limit_state, u, len(origin)):
            # A component's progress towards failure is 0 at the origin, and 1 where g = 0.
            with np.errstate(all="ignore"):
                progress = np.where(origin > 0, 1 - block.margins / origin, -np.inf)
            progress = np.where(origin == np.inf, block.margins <= 0, progress)
            leading = np.nan_to_num(progress, nan=-np.inf).argmax(axis=1)
            furthest = progress[np.arange(len(leading)), leading]

            # Set aside the probes with a NaN margin that lie outside the known regions.
            is_nan = np.isnan(block.margins).any(axis=1) & (self._depths(block.u, leading) <= 0)
            nearest_nan = np.linalg.norm(block.u[is_nan], axis=1).min(initial=np.inf)
            self.nearest_nan = min(self.nearest_nan, nearest_nan)
            self._nan_probes = np.vstack([self._nan_probes, block.u[is_nan]])

            if found.many:
                rows = np.flatnonzero(furthest >= 1)
                components = leading[rows]
            else:
                rows, components = np.nonzero(progress >= 1)
            points.append(block.u[rows])
            failed.append(components)

            if follow_near_misses and found.gradients and found.planes:
                safe = furthest < 1
                beyond, components = self._follow_near_misses(
                    block.u[safe], leading[safe], furthest[safe]
                )
                points.append(beyond)
                failed.append(components)
        u = np.vstack(points)
        components = np.concatenate(failed)
        found.saw_failing(u)
        unexplained = self._unexplained(u, components)
        return u[unexplained], components[unexplained]

    # From failing probes to design points

    def _account_for(self, u: Floats, components: Ints, *, patience: int) -> Bools:
        """Search for design points from failing points (n, d), until that finds nothing new.

        `patience` is about how many searches may be fruitless. Returns the mask (n,) of the points
        that were neither tried nor explained.
        """
        found = self._found
        untried = np.ones(len(u), dtype=bool)
        radii = np.linalg.norm(u, axis=1)
        together = SETTINGS.side_by_side if self._limit_state.has_gradient else SETTINGS.fruitless
        most_regions = 2 * (
            SETTINGS.many_regions if found.for_sampling else SETTINGS.few_components
        )
        while True:
            untried &= self._unexplained(u, components)
            if not untried.any() or self._out_of_searches:
                break
            depths = self._depths(u, components)
            rows = _most_promising(np.flatnonzero(untried), radii, depths, components)[:together]
            untried[rows] = False
            finds_before = found.finds
            self._search_batch(u[rows], components[rows], patience)

            self._out_of_searches = (
                found.regions - self._earlier_regions > most_regions
                or self._searches > SETTINGS.most_searches
            )
            self.exhausted |= self._out_of_searches
            if found.finds == finds_before:
                patience -= SETTINGS.fruitless
            if patience <= 0:
                break
        return untried & self._unexplained(u, components)

    def _search_batch(self, u: Floats, components: Ints, patience: int) -> None:
        """Bisect a few failing points to g = 0, and search from those that lead somewhere new."""
        crossings = probes.crossings(self._limit_state, u, components)
        self._found.saw_failing(crossings.u)
        merged, foreign, creeping = self._classify_by_first_steps(crossings)
        fruitless = 0
        for row in np.flatnonzero(~merged):
            # A search from an earlier row may have explained this one.
            if fruitless >= patience or not self._unexplained(u, components)[row]:
                continue
            is_new = self._locate_region(
                crossings.u[row],
                int(components[row]),
                jump=crossings.jumps[row],
                foreign=foreign[row],
            )
            if not is_new:
                fruitless += 1
                self._creeping_searches += bool(creeping[row])
            self._searches += 1
            self._drop_costly_gradients()

    def _drop_costly_gradients(self) -> None:
        """Stop using finite differences for a sampler once they have taken many runs.

        A failing point centres a sampling density nearly as well as a design point does.
        """
        most = SETTINGS.most_gradients * max(self._limit_state.dimension, _FEW_VARIABLES)
        by_differences = not self._limit_state.has_gradient
        if self._found.for_sampling and by_differences and self._cost.runs > most:
            self._found.gradients = False

    def _classify_by_first_steps(self, crossings: probes.Crossings) -> tuple[Bools, Bools, Bools]:
        """Take a few batched HL-RF steps from the crossings, and return three masks (n,).

        Returns
        -------
        merged
            The steps turn towards a known design point.
        foreign
            The first tangent plane faces quite another way than the known ones, or is nearer. The
            crossing may then belong to a region that a gradient step leaves, such as a corner or
            that of a rare load.
        creeping
            Neither holds, and the steps stay at about the distance of the nearest design point.
        """
        found = self._found
        merged, foreign, creeping = np.zeros((3, len(crossings.u)), dtype=bool)
        if not (found.points and found.gradients):
            return merged, ~foreign, creeping
        known_alphas = np.array([point.alpha for point in found.points])
        known_betas = np.array([point.beta for point in found.points])
        rows = np.flatnonzero(~crossings.jumps)
        u = crossings.u[rows]
        for step in range(_FIRST_STEPS):
            if not len(rows):
                break
            components = crossings.components[rows]
            planes = tangent_planes(self._limit_state, u, components, found.differences.step)
            cosines = planes.alphas @ known_alphas.T
            no_nearer = planes.betas[:, None] > known_betas - SETTINGS.unexplained
            if step == 0:
                foreign[rows] = ~((cosines > SETTINGS.foreign) & no_nearer).any(axis=1)
            merged[rows] = ((cosines > SETTINGS.merging) & no_nearer).any(axis=1)

            usable = (planes.betas > 0) & np.isfinite(planes.alphas).all(axis=1)
            undecided = ~(merged | foreign)[rows] & usable
            rows = rows[undecided]
            u = planes.hlrf_step(undecided, 0.0, self.reach)
        creeping[rows] = np.linalg.norm(u, axis=1) < found.points[0].beta + 1
        return merged, foreign, creeping

    def _locate_region(self, failing: Floats, component: int, *, jump: bool, foreign: bool) -> bool:
        """Find the design point of a failing point's region, and return whether the region is new.

        If none is found, a failing point is kept in its place. `jump` says that g is discontinuous
        at the point, and `foreign` that its tangent plane is unlike the known ones.
        """
        found = self._found
        if found.gradients and not jump:
            reached = found.search(failing, component, persist=False)
            if reached.converged and reached.beta < np.linalg.norm(failing) + 0.05:
                finds_before = found.finds
                found.add(reached, component)
                is_new = found.finds > finds_before
                if is_new or not foreign:
                    return is_new
        return self._locate_within_failure(failing, component)

    def _locate_within_failure(self, failing: Floats, component: int) -> bool:
        """Locate a failing point's region by steps within the failure domain. True if it is new.

        The region is recorded by a design point if a random search gives one, and otherwise by a
        failing point. Nothing is added if the steps lead into a known region, or end too far out to
        add to Pf.
        """
        found = self._found
        values = partial(margins, self._limit_state, component)
        inputs = probes.input_parts(self._limit_state)

        def unexplained(u: Floats) -> bool:
            return bool(self._unexplained(u[None], np.array([component]))[0])

        # Return the inputs that do not cause the failure to their medians.
        failing = pruned(values, failing, inputs)
        if values(_OFF_JUMP * failing[None])[0] <= 0:
            failing = _OFF_JUMP * failing

        # Follow the gradient in the smooth variables, and search at random in the others.
        nearest = None
        if found.gradients and unexplained(failing):
            step = found.differences.step
            linearise = partial(linearised, self._limit_state, component, step=step)
            jumping = jump_variables(values, linearise, failing, inputs)
            failing = damped_descent(values, linearise, failing, jumping, unexplained)
            if unexplained(failing):
                variables = jumping if len(jumping) else np.flatnonzero(failing)
                nearest = random_search_in(values, failing, variables, found.tolerance)
        if nearest is not None:
            failing = nearest
        found.saw_failing(failing[None])
        if not (unexplained(failing) and np.linalg.norm(failing) < self.reach + 0.5):
            return False

        if nearest is None:
            found.strays.append(failing)
            found.finds += 1
            return True
        is_new, _ = found.add(rough_point(nearest), component)
        if len(jumping):
            found.jumps[found.planes[-1]] = jumping
        return is_new


def _most_promising(rows: Ints, radii: Floats, depths: Floats, components: Ints) -> Ints:
    """Order the rows of failing probes for searching.

    The nearest to the origin alternate with the furthest from any known plane. The first row of
    each component then moves to the front.
    """
    rank_by_radius = np.argsort(np.argsort(radii[rows], kind="stable"))
    rank_by_depth = np.argsort(np.argsort(depths[rows], kind="stable"))
    rows = rows[np.argsort(np.minimum(2 * rank_by_radius, 2 * rank_by_depth + 1), kind="stable")]
    firsts = np.zeros(len(rows), dtype=bool)
    firsts[np.unique(components[rows], return_index=True)[1]] = True
    return rows[np.argsort(~firsts, kind="stable")]
