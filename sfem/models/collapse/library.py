"""A library of mechanisms: a cheap model of the factors, made of the tangents that solves leave behind.

The factor of one mechanism is a ratio of resistance to action, each linear in the properties x::

    F_k(x) = (F0 + G_r . (x - x0)) / (1 - G_a . (x - x0) / F0) * exp(G_e . (x - x0) / F0)

F0 and G are the factor and its gradient at the sample x0 that gave it, and the library's factor is the least F_k. In
undrained soil F_k is an upper bound. For the factor of safety the strengths resist and all loads act. For a load
factor only the factored loads act, and friction enters by the exponential, as it does in Prandtl's solution.
The method is this project's own.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfem.arrays import Bools, Floats
from sfem.models.collapse.factors import CANNOT_FAIL, Factor, Solution
from sfem.models.collapse.on_mesh import ROUGH, OnMesh, Solved, solve_all
from sfem.models.continuum.quantities import Values

_LEAST_ACTION = 1e-3  # of that at the tangent's own sample; with less, the mechanism is not driven at all
_STEPS, _DAMPING = 14, 0.4  # of HL-RF, which oscillates undamped since a mechanism's failure domain is convex
_FARTHEST = 30.0
_WILDEST = 3.0  # times the scatter, in the samples that look for mechanisms
_REMOTE = 6.0  # the index beyond which meshes are not adapted
_ALIKE, _NEGLIGIBLE, _MOST_DISTINCT = 0.8, 2.0, 8  # a cosine, a difference of indices, and a count
_MASKINGS = 3
_AT_REST = 0.02  # the share of all motion that the slowest cells have


@dataclass(frozen=True, eq=False)
class Tangents:
    """K mechanisms of one factor.

    Attributes
    ----------
    roles
        (3, varying): which properties resist, act, or enter by the exponential.
    slopes, offsets
        (K, varying) and (3, K): each role's part is its offset plus its slopes times x.
    """

    roles: Bools
    slopes: Floats
    offsets: Floats

    @classmethod
    def at(cls, roles: Bools, x: Floats, factors: Floats, gradients: Floats) -> "Tangents":
        """From those of some solved samples that have a positive and finite factor."""
        kept = (factors > 0) & (factors != CANNOT_FAIL) & (factors < 1e20) & np.isfinite(gradients).all(axis=1)
        x, factors, gradients = x[kept], factors[kept], gradients[kept]
        slopes = gradients * (roles[0] + (roles[2] * 1.0 - roles[1]) / factors[:, None])
        own = np.array([factors, np.ones(len(x)), np.zeros(len(x))])
        return cls(roles, slopes, own - roles @ (slopes * x).T)

    def __len__(self) -> int:
        return len(self.slopes)

    def __add__(self, other: "Tangents") -> "Tangents":
        return Tangents(self.roles, np.vstack([self.slopes, other.slopes]), np.hstack([self.offsets, other.offsets]))

    def __getitem__(self, kept: slice) -> "Tangents":
        return Tangents(self.roles, self.slopes[kept], self.offsets[:, kept])

    def factors(self, x: Floats) -> Floats:
        """Each mechanism's (n, K) factors."""
        if self.roles[0].all():
            return self.offsets[0] + x @ self.slopes.T
        parts = (
            offset + x[:, role] @ self.slopes[:, role].T for role, offset in zip(self.roles, self.offsets, strict=True)
        )
        return _combined(*parts)[0]

    def own(self, x: Floats) -> tuple[Floats, Floats]:
        """The (K,) factor of each mechanism at its own row of x, and the (K, varying) gradients."""
        resistance, action, exponent = self.offsets + self.roles @ (self.slopes * x).T
        factors, scale = _combined(resistance, action, exponent)
        by_parts = np.column_stack(
            [scale, -factors * (action > _LEAST_ACTION) / np.maximum(action, _LEAST_ACTION), factors]
        )
        return factors, self.slopes * (by_parts @ self.roles)

    def not_below(self, x: Floats, factors: Floats) -> "Tangents":
        """Each scaled up until it lies below none of some solved samples. With friction a tangent is no bound."""
        with np.errstate(divide="ignore", invalid="ignore"):
            own = self.factors(x)
            ratios = np.where((own > 0) & (factors[:, None] < CANNOT_FAIL), factors[:, None] / own, 1.0)
        scale = np.ones((3, len(self)))
        scale[0] = np.nanmax(ratios, axis=0, initial=1.0)
        return Tangents(self.roles, self.slopes * (scale.T @ self.roles), self.offsets * scale)


def _combined(resistance: Floats, action: Floats, exponent: Floats) -> tuple[Floats, Floats]:
    scale = np.exp(np.clip(exponent, -50, 50)) / np.maximum(action, _LEAST_ACTION)
    return resistance * scale, scale


@dataclass(frozen=True, eq=False)
class Library:
    """The mechanisms of each factor of a limit state, all of whose margins depend on one factor each."""

    model: OnMesh
    tangents: dict[Factor, Tangents]

    @classmethod
    def empty(cls, model: OnMesh) -> "Library":
        """One that knows no mechanism."""
        tangents = {}
        for factor in model.factors:
            roles = _roles(model, factor)
            tangents[factor] = Tangents(roles, np.empty((0, roles.shape[1])), np.empty((3, 0)))
        return cls(model, tangents)

    @staticmethod
    def serves(model: OnMesh) -> bool:
        """Whether each margin depends on one factor alone."""
        return all(len(set(margin.factors.values())) == 1 for margin in model.margins.values())

    def __len__(self) -> int:
        return sum(map(len, self.tangents.values()))

    def with_mechanisms(self, solved: Solved) -> "Library":
        """The library with those of some solved samples too."""
        return replace(
            self,
            tangents={
                factor: own + Tangents.at(own.roles, solved.x, each.estimate, each.gradient)
                for (factor, own), each in zip(self.tangents.items(), solved.solutions.values(), strict=True)
            },
        )

    def not_below(self, solved: Solved) -> "Library":
        """See `Tangents.not_below`."""
        tangents = {f: own.not_below(solved.x, solved.solutions[f].estimate) for f, own in self.tangents.items()}
        return replace(self, tangents=tangents)

    def margins(self, values: Values, count: int) -> Floats:
        """The (n, k) margins by the weakest mechanism."""
        x = self.model.properties_of(values, count)
        least = {factor: own.factors(x).min(axis=1, initial=1e20) for factor, own in self.tangents.items()}
        return np.column_stack([margin.evaluate(least, values) for margin in self.model.margins.values()])

    def design_points(self, shifts: Floats | None = None, known: list[Floats] | None = None) -> list[Floats]:
        """For each limit state, the (K, d) design point of each mechanism's margin plus its shift.

        They cost no solve. Those of the mechanisms that were `known` before are only adjusted.
        """
        found = []
        for number, margin in enumerate(self.model.margins.values()):
            own, shift = self.tangents[margin.factor], 0.0 if shifts is None else shifts[number]
            old = known[number] if known else np.empty((0, self.model.dimension))
            new = np.zeros((len(own) - len(old), self.model.dimension))
            old, new = (
                self._iterate(number, own[: len(old)], old, shift, 2),
                self._iterate(number, own[len(old) :], new, shift, _STEPS),
            )
            found.append(np.vstack([old, new]))
        return found

    def _iterate(self, number: int, own: Tangents, u: Floats, shift: float, steps: int) -> Floats:
        model, margin = self.model, list(self.model.margins.values())[number]
        factor = margin.factor
        for step in range(steps if len(u) else 0):
            with np.errstate(all="ignore"):
                values = model.random.values(u)
                factors, slopes = own.own(model.properties_of(values, len(u)))
                g, by_factors, direct = margin.derivatives({factor: factors}, values)
                gradient = model.pullback(u, values, by_factors[factor] * slopes, direct)
                size = np.linalg.norm(gradient, axis=1)
                beta = np.clip((g + shift - np.sum(gradient * u, axis=1)) / size, 0, _FARTHEST)
                target = gradient * (-beta / size)[:, None]
            # What cannot be brought to fail is put far away, where it gets no share of the samples.
            lost = np.where(g + shift > 0, _FARTHEST / np.sqrt(model.dimension), 0.0)
            target = np.where(np.isfinite(target), target, np.where(u.any(axis=1), u.T, lost).T)
            u = u + (target - u) * (_DAMPING if step or steps < _STEPS else 1.0)
        return u


def explore(model: OnMesh, count: int, rng: np.random.Generator, *, counted: bool) -> tuple[Library, Solved]:
    """A first library, from the means, ever wilder samples, and soil that is strong wherever those have failed.

    The last finds a mode that others hide, such as a small cut far from the main slope.
    """
    u = rng.standard_normal((count, model.dimension)) * _WILDEST * np.linspace(0, 1, count)[:, None] ** 0.5
    solved = model.solve(u, counted=counted)
    library, at_means = Library.empty(model).with_mechanisms(solved), solved.x[:1]
    for factor, solution in solved.solutions.items():
        known = _moving(model, solution)
        for _ in range(_MASKINGS):
            found = solve_all(model.bounds.strengthened(known), at_means, [factor], ROUGH, counted=counted)[factor]
            own = library.tangents[factor]
            own += Tangents.at(own.roles, at_means, found.estimate, found.gradient)
            library, known = replace(library, tangents=library.tangents | {factor: own}), known | _moving(model, found)
    return library, solved


def distinct_design_points(library: Library) -> Floats:
    """The (m, d) most probable design points that lie in different directions."""
    points = np.vstack(library.design_points())
    betas = np.linalg.norm(points, axis=1)
    kept: list[int] = []
    for row in np.argsort(betas, kind="stable"):
        alike = points[kept] @ points[row] > _ALIKE * betas[kept] * betas[row]
        if 0 < betas[row] < betas.min() + _NEGLIGIBLE and not alike.any():
            kept.append(row)
    return points[kept[:_MOST_DISTINCT]]


def near_limit(library: Library, count: int, rng: np.random.Generator) -> Floats:
    """(count, d) samples that lie about the design points, the more probable of which get more."""
    points = np.vstack(library.design_points())
    betas = np.linalg.norm(points, axis=1)
    shares = np.exp((betas.min() ** 2 - betas**2) / 8)
    centres = points[np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count * shares.sum())]
    return centres * np.minimum(
        1, _REMOTE / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-9)
    ) + rng.standard_normal(centres.shape)


def _moving(model: OnMesh, solution: Solution) -> Bools:
    """The cells that take part in any of some mechanisms."""
    speeds = np.linalg.norm(solution.velocities, axis=2)
    order = np.argsort(speeds, axis=1, kind="stable")
    slower = np.cumsum(np.take_along_axis(speeds * model.bounds.triangles.areas, order, axis=1), axis=1)
    moving = np.zeros(model.mesh.cell_count, dtype=bool)
    moving[order[slower > _AT_REST * slower[:, -1:]]] = True
    return moving


def _roles(model: OnMesh, factor: Factor) -> Bools:
    properties = model.bounds.properties
    frictional = properties.among("friction", "dilation")
    if not factor.loads:
        strengths = frictional | properties.among("cohesion")
        return np.array([strengths, ~strengths, np.zeros_like(strengths)])
    factored = properties.of_loads(factor.loads)[properties.varying]
    return np.array([~(frictional | factored), factored, frictional])
