"""The pore pressure: of the water in an elastic model, or from the head of a diffusion model."""

from sfem.basics.errors import InputError
from sfem.calculus.tape import Array
from sfem.fem.points import Points
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Stage
from sfem.models.on_mesh.state import State


class PorePressure(Functional):
    """Positive in compression; suction counts as none."""

    continuous, sizes = True, ("pore_pressure",)

    def __init__(self, stage: Stage, name: str, place: Points) -> None:
        super().__init__(stage, name, place)
        if stage.water is None:
            raise InputError(
                "pore_pressure needs the water: add [water], with its unit_weight", "response"
            )

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return cls.sizes

    def read(self, state: State) -> Array:
        return self.stage.water.pressures(state, self.probe)
