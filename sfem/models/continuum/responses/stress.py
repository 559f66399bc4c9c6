"""Stresses, and the criteria of first yield. Tension is positive."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError
from sfem.calculus.tape import Array, derived, evaluate, take, value_of
from sfem.fem.points import Points
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Stage
from sfem.models.continuum.static import Static
from sfem.models.on_mesh.state import State

_PRINCIPAL = ("principal_stress_max", "principal_stress_min")
_CENTRE, _RADIUS = (
    "0.5 * (xx + yy)",
    "sqrt((0.5 * (xx - yy))**2 + xy*xy)",
)  # of Mohr's circle in the plane
_ZERO = dict.fromkeys(("xx", "yy", "zz", "xy", "yz", "xz"), np.zeros((1, 1)))


class Stress(Functional):
    """``stress_xx`` and its like, which are total; ``effective_stress_xx`` and its like; and the principal ones."""

    local = True

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        if not isinstance(stage, Static):
            return ()
        total = (*(f"stress_{each}" for each in stage.space.kinematics.components), *_PRINCIPAL)
        return (*total, *(f"effective_{name}" for name in total))

    def read(self, state: State) -> Array:
        tensor = self.tensor(state, effective=self.name.startswith("effective"))
        if not self.name.endswith(_PRINCIPAL):
            return tensor[self.name[-2:]]
        return extremes(tensor, self.stage.mesh.dimension)[self.name.endswith("max")]

    def tensor(self, state: State, *, effective: bool = True) -> dict[str, Array]:
        """All six (n, P) components, by name."""
        stresses = (self.stage.effective_stresses if effective else self.stage.stresses)(
            state, self.probe
        )
        return _ZERO | {
            name: stresses[:, s] for s, name in enumerate(self.stage.space.kinematics.components)
        }


class VonMises(Stress):
    """``sqrt(3 J₂)``."""

    sizes = ("von_mises",)

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return cls.sizes if isinstance(stage, Static) else ()

    def read(self, state: State) -> Array:
        formula = (
            "sqrt(((xx - yy)**2 + (yy - zz)**2 + (zz - xx)**2) / 2 + 3 * (xy*xy + (yz*yz + xz*xz)))"
        )
        return evaluate(formula, self.tensor(state))


class MohrCoulomb(Stress):
    """``R + p sin φ - c cos φ``, with p and R the centre and radius of Mohr's circle of the effective stress.

    That is the largest circle, but for ``mohr_coulomb`` in two dimensions, which takes the one in the plane.
    """

    def __init__(self, stage: Stage, name: str, place: Points) -> None:
        super().__init__(stage, name, place)
        for material, region in stage.materials.regions.items():
            if "friction" not in region.given and np.isin(place.cells, region.cells).any():
                raise InputError(
                    f"{name} needs cohesion and friction, which the material '{material}' lacks; add them, or "
                    "keep the limit state off that material with 'on' or 'where'",
                    "response",
                )

    def readable(self, place: Points) -> Bools:
        return self.stage.materials.having("friction")[place.cells]

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return ("mohr_coulomb", "mohr_coulomb_3d") if isinstance(stage, Static) else ()

    def read(self, state: State) -> Array:
        tensor, materials, dimension = (
            self.tensor(state),
            self.stage.materials,
            self.stage.mesh.dimension,
        )
        if self.name == "mohr_coulomb" and dimension == 2:
            centre, radius = _CENTRE, _RADIUS
        else:
            tensor["low"], tensor["high"] = extremes(tensor, dimension)
            centre, radius = "0.5 * (high + low)", "0.5 * (high - low)"
        strength = {
            key: take(materials.values(state, key), self.probe.columns)
            for key in ("cohesion", "friction")
        }
        formula = (
            f"{radius} + {centre} * sin(radians(friction)) - cohesion * cos(radians(friction))"
        )
        return evaluate(formula, tensor | strength)


def extremes(tensor: Mapping[str, Array], dimension: int) -> tuple[Array, Array]:
    """The least and the greatest of the three principal values."""
    if dimension == 3:
        low, _, high = principal(tensor)
        return low, high
    return evaluate(f"min({_CENTRE} - {_RADIUS}, zz)", tensor), evaluate(
        f"max({_CENTRE} + {_RADIUS}, zz)", tensor
    )


def principal(tensor: Mapping[str, Array]) -> list[Array]:
    """The three principal values in rising order, from the Lode angle. That along n changes by ``n' dσ n``."""
    plain = dict(
        zip(_ZERO, np.broadcast_arrays(*(value_of(tensor[name]) for name in _ZERO)), strict=True)
    )
    xx, yy, zz, xy, yz, xz = plain.values()
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    root = np.sqrt(((xx * xx + yy * yy + zz * zz) / 2 + xy * xy + yz * yz + xz * xz) / 3)
    third = xx * yy * zz + 2 * xy * yz * xz - xx * yz * yz - yy * xz * xz - zz * xy * xy
    angle = np.arccos(np.clip(third / (2 * np.where(root > 0, root, 1.0) ** 3), -1, 1)) / 3

    def pullback(seed: Floats, rank: int, name: str) -> Floats:
        rows, points = np.nonzero(seed)
        at = {each: values[rows % len(values), points] for each, values in plain.items()}
        matrices = np.array([[at["".join(sorted(i + j))] for i in "xyz"] for j in "xyz"]).T
        along = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))[1][:, :, rank]
        (i, j), slopes = map("xyz".index, name), np.zeros(seed.shape)
        slopes[rows, points] = seed[rows, points] * along[:, i] * along[:, j] * (1 if i == j else 2)
        return slopes

    values = (mean + 2 * root * np.cos(angle + turn * 2 * np.pi / 3) for turn in (1, 2, 0))
    return [
        derived(value, *((tensor[name], partial(pullback, rank=rank, name=name)) for name in _ZERO))
        for rank, value in enumerate(values)
    ]
