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
_COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "xz")
_ZERO_TENSOR = dict.fromkeys(_COMPONENTS, np.zeros((1, 1)))

# Mohr's circle in the plane.
_CENTRE = "0.5 * (xx + yy)"
_RADIUS = "sqrt((0.5 * (xx - yy))**2 + xy*xy)"

_VON_MISES = (
    "sqrt(((xx - yy)**2 + (yy - zz)**2 + (zz - xx)**2) / 2 + 3 * (xy*xy + (yz*yz + xz*xz)))"
)


class Stress(Functional):
    """The components and the extreme principal values of the total and the effective stress."""

    local = True
    stage: Static

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        """Return ``stress_xx``, ``effective_stress_xx`` and their like for an elastic stage."""
        if not isinstance(stage, Static):
            return ()
        components = (f"stress_{component}" for component in stage.space.kinematics.components)
        total = (*components, *_PRINCIPAL)
        return (*total, *(f"effective_{name}" for name in total))

    def read(self, state: State) -> Array:
        """Return one component or principal value at the points."""
        tensor = self.tensor(state, effective=self.name.startswith("effective"))
        if not self.name.endswith(_PRINCIPAL):
            return tensor[self.name[-2:]]
        least, greatest = extreme_principal_values(tensor, self.stage.mesh.dimension)
        return greatest if self.name.endswith("max") else least

    def tensor(self, state: State, *, effective: bool = True) -> dict[str, Array]:
        """Return all six (n, P) components of the stress, by name."""
        read = self.stage.effective_stresses if effective else self.stage.stresses
        stresses = read(state, self.probe)
        components = self.stage.space.kinematics.components
        return _ZERO_TENSOR | {name: stresses[:, number] for number, name in enumerate(components)}


class VonMises(Stress):
    """The von Mises stress, ``sqrt(3 J₂)``."""

    sizes = ("von_mises",)

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        """Return ``von_mises`` for an elastic stage."""
        return cls.sizes if isinstance(stage, Static) else ()

    def read(self, state: State) -> Array:
        """Return the von Mises stress at the points."""
        return evaluate(_VON_MISES, self.tensor(state))


class MohrCoulomb(Stress):
    """The yield function ``R + p sin φ - c cos φ`` of the effective stress.

    p and R are the centre and the radius of the largest of Mohr's circles. In two dimensions,
    ``mohr_coulomb`` takes the circle in the plane, and only ``mohr_coulomb_3d`` the largest.
    """

    def __init__(self, stage: Stage, name: str, place: Points) -> None:
        super().__init__(stage, name, place)
        lacking = [
            material
            for material, region in stage.materials.regions.items()
            if not region.has_strength and np.isin(place.cells, region.cells).any()
        ]
        if lacking:
            raise InputError(
                f"{name} needs cohesion or friction, which the material '{lacking[0]}' lacks; add "
                "them, or keep the limit state off that material with 'on' or 'where'",
                "response",
            )

    def readable(self, place: Points) -> Bools:
        """The mask of the points whose material has a strength."""
        return self.stage.materials.has_strength[place.cells]

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        """Return both forms of the criterion for an elastic stage."""
        return ("mohr_coulomb", "mohr_coulomb_3d") if isinstance(stage, Static) else ()

    def read(self, state: State) -> Array:
        """Return the yield function at the points. It is positive beyond yield.

        It is ``R + p sin φ - c cos φ``, with p and R the centre and radius of Mohr's circle of
        effective stress.
        """
        known = self.tensor(state)
        dimension = self.stage.mesh.dimension
        if self.name == "mohr_coulomb" and dimension == 2:
            centre = _CENTRE
            radius = _RADIUS
        else:
            known["low"], known["high"] = extreme_principal_values(known, dimension)
            centre = "0.5 * (high + low)"
            radius = "0.5 * (high - low)"
        for key in ("cohesion", "friction"):
            known[key] = take(self.stage.materials.values(state, key), self.probe.columns)
        formula = (
            f"{radius} + {centre} * sin(radians(friction)) - cohesion * cos(radians(friction))"
        )
        return evaluate(formula, known)


def extreme_principal_values(tensor: Mapping[str, Array], dimension: int) -> tuple[Array, Array]:
    """Return the least and the greatest of a tensor's three principal values."""
    if dimension == 3:
        least, _, greatest = principal_values(tensor)
    else:
        least = evaluate(f"min({_CENTRE} - {_RADIUS}, zz)", tensor)
        greatest = evaluate(f"max({_CENTRE} + {_RADIUS}, zz)", tensor)
    return least, greatest


def principal_values(tensor: Mapping[str, Array]) -> list[Array]:
    """Return a tensor's three principal values in rising order, from the Lode angle."""
    arrays = np.broadcast_arrays(*(value_of(tensor[name]) for name in _COMPONENTS))
    plain = dict(zip(_COMPONENTS, arrays, strict=True))

    # The invariants of the deviator give the Lode angle.
    xx, yy, zz, xy, yz, xz = arrays
    mean = (xx + yy + zz) / 3
    xx = xx - mean
    yy = yy - mean
    zz = zz - mean
    j2 = (xx * xx + yy * yy + zz * zz) / 2 + xy * xy + yz * yz + xz * xz
    j3 = xx * yy * zz + 2 * xy * yz * xz - xx * yz * yz - yy * xz * xz - zz * xy * xy
    root = np.sqrt(j2 / 3)
    angle = np.arccos(np.clip(j3 / (2 * np.where(root > 0, root, 1.0) ** 3), -1, 1)) / 3

    values = []
    for rank, turn in enumerate((1, 2, 0)):
        value = mean + 2 * root * np.cos(angle + turn * 2 * np.pi / 3)
        links = [(tensor[name], partial(_pull_back, plain, rank, name)) for name in _COMPONENTS]
        values.append(derived(value, *links))
    return values


def _pull_back(tensor: Mapping[str, Floats], rank: int, component: str, seed: Floats) -> Floats:
    """Turn derivatives by one principal value into those by one component of the tensor.

    `rank` numbers the principal values from the least, and `seed` holds the derivatives by that
    one. The principal value along the unit vector n changes by ``nᵀ dσ n``. Directions are found
    only where the seed is not zero.
    """
    rows, points = np.nonzero(seed)
    needed = {name: values[rows % len(values), points] for name, values in tensor.items()}
    matrices = np.array([[needed["".join(sorted(i + j))] for i in "xyz"] for j in "xyz"]).T
    directions = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))[1][:, :, rank]
    i, j = map("xyz".index, component)
    occurrences = 1 if i == j else 2
    slopes = np.zeros(seed.shape)
    slopes[rows, points] = seed[rows, points] * directions[:, i] * directions[:, j] * occurrences
    return slopes
