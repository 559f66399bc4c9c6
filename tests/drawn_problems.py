"""Seeded problems with exact answers, from families that mix.

A problem is a series system of one to five modes in unlike units, as a formula or a black box; or a
bar of 10 to 500 cells. Modes have no variable in common, so Pf is ``1 - prod(1 - p)``, and each p
is a closed form or a quadrature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import sfem

_Z = np.linspace(-9, 9, 1441)
_W = stats.norm.pdf(_Z) / stats.norm.pdf(_Z).sum()
_UNIT = sfem.Normal(mean=0.0, std=1.0)
_FUNCTIONS = {"where": np.where, "abs": np.abs, "max": np.maximum}


class Drawn(NamedTuple):
    """A limit state, its exact probability, and what it was drawn from."""

    limit_state: sfem.LimitState
    pf: float
    kind: str
    families: tuple[str, ...]


class Mode(NamedTuple):
    """Failure is ``load >= limit``, with the probability ``tail(limit)``.

    In `load`, # stands for the mode's prefix.
    """

    load: str
    variables: dict
    tail: Callable[[float], float]


def drawn(seed):
    """The problem of one seed."""
    rng = np.random.default_rng([seed, 7919])
    kind = ("formula", "black box", "mesh")[seed % 3]
    pf = 10 ** rng.uniform(-7.5, -2.5)
    return _bar(rng, pf) if kind == "mesh" else _series(rng, pf, kind)


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sigma(cov):
    return np.sqrt(np.log1p(cov**2))


def _limit(tail, pf):
    """The limit that is passed with the probability `pf`."""

    def excess(limit):
        return np.log(max(tail(limit), 1e-300) / pf)

    reach = next(
        2.0**power for power in range(60) if excess(2.0**power) < 0 < excess(-(2.0**power))
    )
    return optimize.brentq(excess, -reach, reach, xtol=1e-10)


def _sum(letter, count, term="{}"):
    return "(" + " + ".join(term.format(f"#{letter}{i}") for i in range(count)) + ")"


def _alike(letter, count, marginal=_UNIT):
    return {f"{letter}{i}": marginal for i in range(count)}


def _heavy_load(rng):
    """A load that is usually small, and its tail."""
    if rng.random() < 0.7:
        mean, cov = _between(rng, 0.001, 0.1), rng.uniform(1, 5)
        frozen = stats.lognorm(_sigma(cov), scale=mean / np.hypot(1, cov))
        return sfem.LogNormal(mean=mean, std=mean * cov), frozen.sf
    frozen = stats.invweibull(rng.uniform(2.3, 4), scale=_between(rng, 0.001, 0.05))
    return frozen, frozen.sf


def _plane(rng, most):
    count = round(_between(rng, 2, most))
    return Mode(f"{_sum('x', count)} / {count**0.5}", _alike("x", count), stats.norm.sf)


def _two_sides(rng, most):
    plane = _plane(rng, most)
    return Mode(
        f"abs({plane.load})", plane.variables, lambda limit: min(2 * stats.norm.sf(limit), 1.0)
    )


def _ratio(rng, most):
    covs = rng.uniform(0.05, 0.4), rng.uniform(0.1, 1.0)
    variables = {
        name: sfem.LogNormal(mean=np.hypot(1, cov), cov=cov)
        for name, cov in zip("RS", covs, strict=True)
    }
    return Mode("#S / #R", variables, stats.lognorm(np.hypot(*map(_sigma, covs))).sf)


def _skewed_load(rng, most):
    plane, (marginal, tail) = _plane(rng, most), _heavy_load(rng)
    load = f"1 + 0.1 * {plane.load} + #A"
    fine = np.linspace(-9, 9, 40_001)
    weights = stats.norm.pdf(fine) / stats.norm.pdf(fine).sum()
    return Mode(
        load,
        plane.variables | {"A": marginal},
        lambda limit: tail(limit - 1 - 0.1 * fine) @ weights,
    )


def _rare_load(rng, most):
    plane, chance, size = _plane(rng, most), _between(rng, 1e-6, 1e-2), rng.uniform(2, 8)
    variables = plane.variables | {
        "U": sfem.Uniform(lower=0.0, upper=1.0),
        "A": sfem.Normal(mean=size, std=1.0),
    }

    def tail(limit):
        return (1 - chance) * stats.norm.sf(limit) + chance * stats.norm.sf((limit - size) / 2**0.5)

    return Mode(f"{plane.load} + where(#U < {chance}, #A, 0)", variables, tail)


def _paraboloid(rng, most):
    count = round(_between(rng, 1, min(most, 100)))
    bend = rng.choice([-1, 1]) * rng.uniform(0.03, 0.3) / count**0.5
    squares = stats.chi2.isf(special.ndtr(-_Z), count)
    load = f"#y + {bend} * {_sum('x', count, '{}**2')}"
    return Mode(
        load,
        _alike("x", count) | {"y": _UNIT},
        lambda limit: stats.norm.sf(limit - bend * squares) @ _W,
    )


def _gamma(rng, most):
    """A sum of exponentials that is too small, a convex domain; or too large, a concave one."""
    count = round(_between(rng, 2, min(most, 40)))
    variables = _alike("x", count, sfem.ShiftedExponential(mean=1.0, std=1.0))
    if rng.random() < 0.5:
        return Mode(f"-{_sum('x', count)}", variables, lambda limit: stats.gamma.cdf(-limit, count))
    return Mode(_sum("x", count), variables, stats.gamma(count).sf)


def _parallel(rng, most):
    return Mode("-max(#a, #b)", {"a": _UNIT, "b": _UNIT}, lambda limit: stats.norm.sf(limit) ** 2)


_FAMILIES = (
    _plane,
    _two_sides,
    _ratio,
    _skewed_load,
    _skewed_load,
    _rare_load,
    _paraboloid,
    _gamma,
    _parallel,
)


def _series(rng, pf, kind):
    count, most = rng.integers(1, 6), round(_between(rng, 4, 300 if kind == "formula" else 1000))
    shares = 10 ** rng.uniform(-3, 0, count)
    margins, variables, names, safe = {}, {}, [], 0.0
    for number, share in enumerate(shares / shares.sum()):
        family, prefix = _FAMILIES[rng.integers(len(_FAMILIES))], f"m{number}_"
        mode = family(rng, max(most // count, 3))
        limit = _limit(mode.tail, pf * share)
        margins[f"mode{number}"] = (
            f"{10 ** rng.uniform(-3, 3)} * ({limit!r} - ({mode.load}))".replace("#", prefix)
        )
        variables |= {prefix + name: marginal for name, marginal in mode.variables.items()}
        names.append(family.__name__.strip("_").replace("_", " "))
        safe += np.log1p(-mode.tail(limit))
    if kind == "formula":
        return Drawn(sfem.Formula(margins, variables), -np.expm1(safe), kind, tuple(names))
    compiled, joined = (
        [compile(each, "margin", "eval") for each in margins.values()],
        rng.random() < 0.3,
    )
    cells = round(_between(rng, 20, 2000)) if rng.random() < 0.3 else 0
    mean_limit = 0.0

    def function(field=None, **values):
        columns = [eval(each, dict(_FUNCTIONS), values) for each in compiled]
        columns += [] if field is None else [1e-3 * (mean_limit - field.mean(axis=1))]
        return np.min(columns, axis=0) if joined else np.column_stack(columns)

    if not cells:
        return Drawn(
            sfem.Function(function, variables, vectorized=True), -np.expm1(safe), kind, tuple(names)
        )
    length, own = _between(rng, 0.02, 1), pf * 10 ** rng.uniform(-2, 0)
    lags = np.arange(1, cells)
    mean_limit = (
        stats.norm.isf(own)
        * np.sqrt(cells + 2 * (cells - lags) @ np.exp(-lags / cells / length))
        / cells
    )
    field = sfem.RandomField(_UNIT, sfem.Exponential(length=length))
    points = (np.arange(cells) + 0.5) / cells
    model = sfem.ExternalModel(
        function, points, fields={"field": field}, variables=variables, vectorized=True
    )
    return Drawn(model, -np.expm1(safe + np.log1p(-own)), kind, (*names, "field"))


def _bar(rng, pf):
    """Flow along a bar that is held at its left end."""
    family = (_uniform_bar, _uniform_bar, _weakest_cell, _rough_bar, _rough_bar)[rng.integers(5)]
    cells = round(_between(rng, 10, 120 if family is _rough_bar else 500))
    conductivity, variables, flux, response, limit, exact = family(rng, pf, cells)
    bar = sfem.Diffusion(
        sfem.box_mesh([1.0], [cells]),
        conductivity=conductivity,
        variables=variables,
        supports=[sfem.Prescribed("left", 0.0)],
        loads=[sfem.Flux("right", flux)],
    )
    return Drawn(
        bar.exceeds(response, limit), exact, "mesh", (family.__name__.strip("_").replace("_", " "),)
    )


def _uniform_bar(rng, pf, cells):
    """The head is (G + A) x / k, with a steady load G and a skewed one A."""
    cov, (marginal, heavy) = rng.uniform(0.05, 0.25), _heavy_load(rng)
    k, steady = np.exp(_sigma(cov) * _Z[::6, None]), 1 + 0.1 * _Z[::3]
    weights = np.outer(_W[::6], _W[::3]) / (_W[::6].sum() * _W[::3].sum())

    def tail(limit):
        return float((heavy(limit * k - steady) * weights).sum())

    limit = _limit(tail, pf)
    variables = {
        "k": sfem.LogNormal(mean=np.hypot(1, cov), cov=cov),
        "G": sfem.Normal(mean=1.0, std=0.1),
        "A": marginal,
    }
    return "k", variables, "G + A", "value", limit, tail(limit)


def _field(cov, length):
    """A lognormal field whose median is one."""
    return sfem.RandomField(
        sfem.LogNormal(mean=np.hypot(1, cov), cov=cov), sfem.Exponential(length=length)
    )


def _transition(z, weights, correlation):
    spread = np.sqrt(1 - correlation**2)
    return stats.norm.pdf(z, correlation * z[:, None], spread) * weights


def _weakest_cell(rng, pf, cells):
    """The gradient is 1 / k in every cell, so Pf is that of the least of a Markov chain."""
    cov, length = rng.uniform(0.3, 3), _between(rng, 0.5, 30) / cells
    correlation, level = np.exp(-1 / (cells * length)), stats.norm.isf(pf / cells**0.9)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    z, weights = (level + 8) / 2 * nodes + (level - 8) / 2, weights * (level + 8) / 2
    step, leaving = (
        _transition(z, weights, correlation),
        stats.norm.sf(level, correlation * z, np.sqrt(1 - correlation**2)),
    )
    mass, exact = stats.norm.pdf(z) * weights, stats.norm.sf(level)
    for _ in range(cells - 1):
        exact, mass = exact + mass @ leaving, mass @ step
    return (
        _field(cov, length),
        {},
        1.0,
        "gradient",
        float(np.exp(_sigma(cov) * level)),
        float(exact),
    )


def _rough_bar(rng, pf, cells):
    """The head at the end is q mean(1 / k)."""
    cov, length = rng.uniform(0.3, 3), _between(rng, 1, 20) / cells
    sigma, load, correlation = _sigma(cov), rng.uniform(0.1, 0.2), np.exp(-1 / (cells * length))
    lags = np.abs(np.subtract.outer(*[np.arange(cells)] * 2))
    spread = np.sqrt(np.log(np.exp(sigma**2 * correlation**lags).mean()) + _sigma(load) ** 2)
    limit = np.exp(sigma**2 / 2 + spread * stats.norm.isf(pf))
    while not 1e-8 < (exact := head_tail(cells, sigma, correlation, _sigma(load), limit)) < 1e-2:
        limit *= np.exp(spread * (-0.7 if exact < 1e-8 else 0.7))
    variables = {"q": sfem.LogNormal(mean=np.hypot(1, load), cov=load)}
    return _field(cov, length), variables, "q", "value", float(limit), exact


def head_tail(cells, sigma, correlation, load_sigma, limit):
    """P(q mean(exp(sigma z)) > limit) for a Markov chain z and a lognormal q, by a transfer
    operator.

    Going back cell by cell, it keeps the logarithm of the chance of failure given z and the sum so
    far.
    """
    z, sums = np.arange(-7, 8.5, 0.08), np.linspace(0, 3, 241)  # the sums are in units of the limit
    step = _transition(z, 0.08, correlation)
    step /= step.sum(axis=1, keepdims=True)
    after = sums + np.exp(sigma * z)[:, None] / (cells * limit)
    place = np.minimum(after, 3) / sums[1]
    first = np.clip(place.astype(int) - 1, 0, len(sums) - 4)
    cubic = [
        np.prod([(place - first - j) / (i - j) for j in range(4) if j != i], axis=0)
        for i in range(4)
    ]
    first += len(sums) * np.arange(len(z))[:, None]
    chance = special.ndtr(np.log(after) / load_sigma)
    for _ in range(cells - 1):
        logs = np.log(np.maximum(step @ chance, 1e-300)).ravel()
        near = [logs[first + i] for i in range(4)]
        chance = np.exp(
            np.clip(sum(w * each for w, each in zip(cubic, near, strict=True)), near[0], near[3])
        )
    return float(0.08 * stats.norm.pdf(z) @ chance[:, 0])
