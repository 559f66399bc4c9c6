"""The case file of piles."""

from typing import Literal

from pydantic import Field

from sfem.calculus.quadrature import COORDINATES
from sfem.models.piles.layout import Layer, Pile, ShaftLoad
from sfem.models.piles.problem import Piles
from sfem.study.schema import FieldCase, MarginTable
from sfem.study.tables import Count, NotNegative, Positive, Table, Value


class PilesTable(Table):
    """Axially loaded piles in clay."""

    type: Literal["piles"]
    subdivisions: Count | None = None
    """The sub-integrals of each pile for form, sorm and mcfm; by default one for each scale of fluctuation."""


class PileTable(Table):
    """A vertical pile with its head at depth 0. In a limit state its name stands for its capacity."""

    x: float = 0.0
    diameter: Positive
    length: Positive
    tip_factor: NotNegative = 0.0
    """The tip's resistance over its area and the cohesion there; 9 is usual in clay."""


class LayerTable(Table):
    """A layer of soil, between two depths."""

    top: NotNegative
    bottom: Positive
    cohesion: Value
    adhesion: Value = 1.0
    """The friction on a shaft over the cohesion."""


class ShaftLoadTable(Table):
    """A load along a shaft, such as downdrag. In a limit state its name stands for its resultant."""

    pile: str
    stress: Value
    """The downward shear stress on the shaft."""
    top: NotNegative = 0.0
    bottom: Positive | None = None
    """By default the pile's tip."""


class PilesCase(FieldCase):
    """Piles in layers of random soil."""

    model: PilesTable
    piles: dict[str, PileTable]
    layers: dict[str, LayerTable]
    loads: dict[str, ShaftLoadTable] = Field(default_factory=dict)
    limit_states: dict[str, MarginTable]

    def build(self) -> Piles:
        return Piles(
            piles={name: Pile(**table.model_dump()) for name, table in self.piles.items()},
            layers={name: Layer(**table.model_dump()) for name, table in self.layers.items()},
            loads={name: ShaftLoad(**table.model_dump()) for name, table in self.loads.items()},
            limit_states={name: str(table.g) for name, table in self.limit_states.items()},
            fields=self.random_fields(COORDINATES),
            variables=self.random_variables(COORDINATES),
            correlations=self.correlated_pairs(),
            subdivisions=self.model.subdivisions,
        )
