"""The multiblock upper bound, against Prandtl's solution and an independent work balance."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import brentq

from sfem.models.footing.mechanism import Ground, Mechanism
from sfem.models.footing.problem import Footing


def capacity(**soil):
    return Footing(**{"breadth": 1.0, "unit_weight": 0.0, "load": 1.0} | soil).capacity


def cross(a, b):
    return a[0] * b[1] - a[1] * b[0]


def work_balance(mechanism, ground):
    """The capacity from velocity vectors, with each radial jump in the sense that opens it."""
    count, corners, edge = (
        mechanism.blocks,
        mechanism.corners,
        np.array([mechanism.breadth / 2, 0.0]),
    )

    def opening(along, normal, friction):
        return (along * np.cos(friction) + normal * np.sin(friction)) / np.linalg.norm(along)

    bases = np.diff(corners, axis=0)
    directions = [
        opening(d, np.array([d[1], -d[0]]), phi)
        for d, phi in zip(bases, ground.friction, strict=False)
    ]
    velocities, power = [directions[0]], 0.0
    for i in range(1, count):
        radius, line = corners[i] - edge, count + i - 1
        senses = (
            opening(s * radius, np.array([radius[1], -radius[0]]), ground.friction[line])
            for s in (-1, 1)
        )
        solutions = (
            np.linalg.solve(np.column_stack([directions[i], -jump]), velocities[-1])
            for jump in senses
        )
        speed, slip = next(solution for solution in solutions if solution.min() >= 0)
        velocities.append(speed * directions[i])
        power += (
            ground.cohesion[line] * np.linalg.norm(radius) * slip * np.cos(ground.friction[line])
        )
    for i, velocity in enumerate(velocities):
        area = abs(cross(corners[i] - edge, corners[i + 1] - edge)) / 2
        power += (
            ground.cohesion[i] * velocity @ bases[i] - ground.unit_weight[0] * area * velocity[1]
        )
    power -= ground.surcharge[0] * (corners[-1, 0] - edge[0]) * velocities[-1][1]
    return power / velocities[0][1]


@given(st.integers(0, 10**6), st.integers(3, 14), st.floats(0, 0.6))
def test_the_capacity_balances_the_work_of_the_velocity_vectors(seed, blocks, friction):
    rng, lines = np.random.default_rng(seed), 2 * blocks - 1
    mechanism = Mechanism(
        Mechanism.like_prandtls(blocks, friction, 2.0).angles + rng.normal(0, 0.02, lines), 2.0
    )
    ground = Ground(
        rng.uniform(5, 40, lines),
        friction * rng.uniform(0.6, 1.3, lines),
        np.full(1, 18.0),
        np.full(1, 7.0),
    )
    assume(np.isfinite(mechanism.capacity(ground)))
    assert mechanism.capacity(ground) == pytest.approx(work_balance(mechanism, ground), rel=1e-9)


def test_blocks_that_dilatancy_locks_carry_any_load():
    mechanism = Mechanism.like_prandtls(10, 0.0, 2.0)
    ground = Ground(np.full(19, 20.0), np.full(19, np.radians(50)), np.zeros(1), np.zeros(1))
    assert mechanism.clearances(ground.friction).min() < 0
    assert mechanism.capacity(ground) == np.inf


def test_the_bearing_capacity_factors_of_ten_blocks():
    factors = [
        capacity(friction=30, **term)
        for term in ({"cohesion": 1}, {"surcharge": 1}, {"unit_weight": 2})
    ]
    assert factors == pytest.approx([30.335, 18.514, 21.970], abs=1e-3)
    assert capacity(breadth=2, friction=30, cohesion=20, unit_weight=18) == pytest.approx(
        2143.37, abs=0.01
    )


@pytest.mark.parametrize("friction", [0.0, 10.0, 30.0, 45.0])
def test_more_blocks_fall_towards_prandtls_limits(friction):
    tangent = np.tan(np.radians(friction))
    n_q = np.exp(np.pi * tangent) * np.tan(np.radians(45 + friction / 2)) ** 2
    limits = (
        {"cohesion": (n_q - 1) / tangent, "surcharge": n_q} if friction else {"cohesion": 2 + np.pi}
    )
    for term, limit in limits.items():
        excess = [
            capacity(friction=friction, blocks=blocks, **{term: 1}) / limit - 1
            for blocks in (5, 10, 30)
        ]
        assert 0 < excess[2] < excess[1] / 8 < excess[0] / 32
        assert excess[2] < 0.003


def test_the_breadth_for_a_safety_factor_of_three():
    breadth = brentq(
        lambda b: capacity(breadth=b, friction=30, cohesion=20, unit_weight=18) - 3000,
        2,
        3,
        xtol=1e-4,
    )
    assert breadth == pytest.approx(2.531, abs=1e-3)


def test_a_weak_stratum_below_the_usual_mechanism_is_found():
    layered = capacity(cohesion="where(depth < 1.2, 100, 5)", blocks=6)
    assert 5 * (2 + np.pi) < layered < 0.8 * 100 * (2 + np.pi)
