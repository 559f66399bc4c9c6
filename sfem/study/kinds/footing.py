"""The case file of a strip footing."""

from typing import Literal

from sfem.calculus.quadrature import COORDINATES
from sfem.models.footing.problem import Footing, Surface
from sfem.study.schema import FieldCase
from sfem.study.tables import Count, Positive, Table, Value


class FootingTable(Table):
    """A strip footing under a central vertical load."""

    type: Literal["footing"]
    breadth: Positive
    unit_weight: Value
    cohesion: Value = 0.0
    friction: Value = 0.0
    """The angle of friction, in degrees."""
    surcharge: Value = 0.0
    """The pressure on the ground beside the footing."""
    load: Value | None = None
    """The force per unit length of footing."""
    safety_factor: Positive | None = None
    """In place of load: the capacity at the means over the load."""
    blocks: Count = 10
    surface: Surface = "critical"
    """The slip surface with the least reliability index, or the weakest one at the means."""


class FootingCase(FieldCase):
    """A strip footing on random soil."""

    model: FootingTable

    def build(self) -> Footing:
        return Footing(
            **self.model.model_dump(exclude={"type"}),
            fields=self.random_fields(COORDINATES),
            variables=self.random_variables(COORDINATES),
            correlations=self.correlated_pairs(),
        )
