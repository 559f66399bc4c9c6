"""The file of a site's layers, which `sfem soundings` proposes and `sfem fit --layers` reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationError

from sfem.basics.errors import InputError, at_key, in_file
from sfem.basics.files import read_bytes, typed_path
from sfem.site.laboratory import read_values
from sfem.site.layered import Stratum
from sfem.site.relations import CLAY_LIKE, CONSTANTS, relation_from
from sfem.site.stratigraphy import Stratigraphy
from sfem.study.case import MAX_BYTES, plainest_error
from sfem.study.starter import quoted
from sfem.study.tables import Pair, Table
from sfem.study.toml import parse_toml_file

FILE_NAME = "layers.toml"
FORMAT = 1

_HEAD = """\
# Layers proposed from the soundings, from the top down. Check them against the profiles;
# rename, move or join them.
# Then: sfem fit SOUNDINGS --layers layers.toml --unit-weight ... --relation-error ...
# A layer's own key takes the place of the option:
# relation, relation_error, nkt, unit_weight, laboratory, bin, ...
format = {format}
# line = [[x, y], [x, y]]    # the section in plan; by default along the soundings
"""


class LayerTable(Table):
    """A layer. Each key except `bottom` overrides the option of `sfem fit` with that name."""

    bottom: dict[str, float] | float
    """One elevation, or the elevation in each sounding by its name."""
    relation: str | None = None
    relation_error: float | None = None
    nkt: float | None = None
    unit_weight: float | None = None
    water_level: float | None = None
    area_ratio: float | None = None
    laboratory: str | None = None
    """A file of tests, relative to this file."""
    correlation: str | None = None
    trend: str | None = None
    bin: float | None = None
    average: str | None = None
    vertical_scale: float | None = None
    horizontal_scale: float | None = None


class LayersFile(Table):
    """A site's layers, from the top down."""

    format: int = FORMAT
    top: dict[str, float] | float | None = None
    """The first layer's top, if that is not the ground."""
    line: Annotated[list[Pair], Field(min_length=2, max_length=2)] | None = None
    """The ends of the starter case's section, in plan."""
    layers: Annotated[dict[str, LayerTable], Field(min_length=1)]

    def strata(
        self, folder: Path, defaults: Mapping[str, Any], reading: Mapping[str, Any]
    ) -> dict[str, Stratum]:
        """Build the layers, with the options of ``sfem fit`` as `defaults`.

        Their files of laboratory tests are relative to `folder`, and are read with the keyword
        arguments in `reading`.
        """
        strata = {}
        for name, table in self.layers.items():
            options = {**defaults, **table.model_dump(exclude_none=True, exclude={"bottom"})}
            constants = {key: options.pop(key, None) for key in CONSTANTS}
            formula = options.pop("relation", None)
            with at_key(f"layers.{name}"):
                if formula is None:
                    # Refuse this layer's own constants. The command's may be for other layers.
                    relation_from(None, table.given("relation_error", "nkt"))
                relation = None if formula is None else relation_from(formula, constants)
                if table.laboratory:
                    options["laboratory"] = read_values(
                        typed_path(folder, table.laboratory), **reading
                    )
            strata[name] = Stratum(table.bottom, relation, constants["unit_weight"], options)
        return strata


def read_layers(path: Path) -> LayersFile:
    """The checked contents of a file of layers."""
    with in_file(path):
        tables, _ = parse_toml_file(read_bytes(path, MAX_BYTES))
        if isinstance(tables.get("format"), int) and tables["format"] > FORMAT:
            raise InputError(f"has the format {tables['format']}, of a later release; upgrade sfem")
        try:
            found = LayersFile.model_validate(tables)
        except ValidationError as errors:
            raise plainest_error(errors, tables) from None
        if found.line and found.line[0] == found.line[1]:
            raise InputError("needs two different points", "line")
        return found


def proposed_text(
    proposal: Stratigraphy, soundings: Sequence[str], behaviour: Sequence[float]
) -> str:
    """Return the text of ``layers.toml`` for the proposed layers.

    `soundings` are the soundings' names. `behaviour` is each layer's median soil behaviour index
    Ic, which chooses between undrained strength and friction angle.
    """
    parts = [_HEAD.format(format=FORMAT)]
    for number, (name, index) in enumerate(zip(proposal.names, behaviour, strict=True)):
        lines = [f"[layers.{name}]"]
        if np.isfinite(index):
            relation, soil = (
                ("undrained_strength", "clay") if index > CLAY_LIKE else ("friction_angle", "sand")
            )
            lines.append(f'relation = "{relation}"    # Ic is about {index:.1f}, as in {soil}')
        if number < proposal.boundaries.shape[1]:
            picks = zip(soundings, proposal.boundaries[:, number], strict=True)
            lines += [
                f"bottom.{quoted(sounding)} = {z:.2f}" for sounding, z in picks if np.isfinite(z)
            ]
        else:
            lines.append(
                f"bottom = {np.nanmin(proposal.bottoms):.2f}    # where the deepest sounding ends"
            )
        parts.append("\n".join(lines) + "\n")
    return "\n".join(parts)
