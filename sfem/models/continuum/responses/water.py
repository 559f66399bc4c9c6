"""The pore pressure: of the water in an elastic model, or from the head of a diffusion model."""

from sfem.basics.errors import InputError
from sfem.calculus.tape import Array
from sfem.fem.points import Points
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Stage
from sfem.models.on_mesh.state import State


class PorePressure(Functional):
    """The pore pressure, which is positive in compression. Suction counts as none."""

    continuous = True
    sizes = ("pore_pressure",)

    def __init__(self, stage: Stage, name: str, place: Points) -> None:
        super().__init__(stage, name, place)
        if stage.water is None:
            raise InputError(
                "pore_pressure needs the water: add [water], with its unit_weight", "response"
            )
        self._water = stage.water

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        """Return ``pore_pressure`` for any stage, so that one without water can say what to add."""
        return cls.sizes

    def read(self, state: State) -> Array:
        """Return the pore pressure at the points."""
        return self._water.pressures(state, self.probe)
