"""Storing a fit with its data as ``fit.json``, and the table by which a case refers to it."""

import json
import math
import os
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
from pydantic import TypeAdapter
from scipy.spatial import KDTree

from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.basics.files import read_text, write_atomically
from sfem.site.covariance import Model
from sfem.site.layer import Layer, long_axis
from sfem.site.priors import CONE_ERROR, LOWER, UPPER
from sfem.site.relations import NAMED
from sfem.site.result import ABSENT, Fit

FORMAT = 2
FILE_NAME = "fit.json"
_MAX_BYTES = 50_000_000

OLD_OFFSETS = Message(
    "fit.old_offsets",
    "Its offsets are beyond a cone's error, so the excess is taken as soil.",
    "Fit it again to find their scale.",
)


def save_fit(fit: Fit, path: Path) -> None:
    """Write ``fit.json``."""
    layer = fit.layer
    stored: dict[str, Any] = {"format": FORMAT}
    stored |= {
        field.name: getattr(fit, field.name) for field in fields(fit) if field.name != "layer"
    }
    stored["layer"] = {field.name: getattr(layer, field.name) for field in fields(layer)}
    lines = (
        f"  {json.dumps(key)}: {json.dumps(value, default=_plain, allow_nan=False)}"
        for key, value in stored.items()
    )
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _plain(value: Any) -> Any:
    """Convert a dataclass or an array to values that JSON can hold."""
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else value.tolist()


def read_fit(path: str | os.PathLike[str]) -> Fit:
    """Read the fit in a ``fit.json``, or in the folder that holds one."""
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not path.exists():
        raise InputError("no such file; make it with 'sfem fit'", file=str(path))
    text = read_text(path, _MAX_BYTES)
    try:
        stored = json.loads(text)
        if stored["format"] > FORMAT:
            raise InputError(f"has the format {stored['format']}, of a later release; upgrade sfem")
        layer = _read_layer(stored["layer"])
        if stored["format"] == 1:
            stored = _from_format_1(stored, layer)
        kinds = {name: kind for name, kind in get_type_hints(Fit).items() if name != "layer"}
        read = {
            name: TypeAdapter(kind).validate_python(stored[name]) for name, kind in kinds.items()
        }
        Model(read["correlation"], read["trend"])  # refuses unknown names
        return Fit(**read, layer=layer)
    except InputError as error:
        error.file = str(path)
        raise
    except (ValueError, KeyError, TypeError, IndexError, RecursionError):
        raise InputError(
            "is not a fit, or is damaged; make it again with 'sfem fit'", file=str(path)
        ) from None


def _from_format_1(stored: dict[str, Any], layer: Layer) -> dict[str, Any]:
    """Migrate a fit of format 1, which had no regional field.

    The part of its offsets that is beyond a cone's error becomes that field. Such a fit took the
    offsets as independent, so the regional scale is the spacing of the soundings.
    """
    stored = stored | {"regional_std": ABSENT, "regional_scale": ABSENT, "boundaries": ()}
    offset = stored["offset"]
    equivalent = stored["equivalent"]
    if offset["value"] <= CONE_ERROR:
        return stored

    def of_cone(std: float) -> float:
        """The part of the offsets' standard deviation that a cone's error can explain."""
        return min(std, CONE_ERROR)

    def of_soil(std: float) -> float:
        """The standard deviation that remains for the regional field."""
        return math.sqrt(std**2 - of_cone(std) ** 2)

    gaps = KDTree(layer.plan).query(layer.plan, k=[2])[0]
    scale = float(np.clip(np.median(gaps), LOWER.regional_scale, UPPER.regional_scale))
    for name, part in ("offset", of_cone), ("regional_std", of_soil):
        stored[name] = {
            "value": part(offset["value"]),
            "interval": [part(end) for end in offset["interval"]],
        }
        stored["equivalent"] = stored["equivalent"] | {name: part(equivalent["offset"])}
    stored["equivalent"]["regional_scale"] = scale
    stored["regional_scale"] = {"value": scale, "interval": [scale, scale], "identified": False}
    stored["notes"] = [*stored["notes"], OLD_OFFSETS()]
    return stored


def _read_layer(stored: dict[str, Any]) -> Layer:
    """Rebuild a fit's data, and raise `ValueError` if they are inconsistent."""
    plan, z, values = (np.array(stored[key], dtype=float) for key in ("plan", "z", "values"))
    low, high = map(float, stored["between"])
    sounding = np.array(stored["sounding"], dtype=np.int64)
    layer = Layer(
        tuple(map(str, stored["names"])),
        plan,
        sounding,
        z,
        values,
        float(stored["height"]),
        (low, high),
    )
    if layer.points.shape != (len(values), 3) or not np.isfinite([*layer.points.T, values]).all():
        raise ValueError
    return layer


def symbol_of(fit: Fit) -> str:
    """Choose a name for the fitted property in a case, such as ``su``.

    It is a named relation's symbol, ``qc`` for the cone resistance, and otherwise ``soil``.
    """
    if fit.quantity in NAMED:
        return NAMED[fit.quantity].symbol
    return "qc" if fit.quantity == "qc" else "soil"


def field_table(fit: Fit, path: str) -> str:
    """Return the TOML table ``[fields.NAME.data]`` by which a case file uses this fit.

    `path` is that of ``fit.json``, relative to the case. The key ``line``, which locates the
    model's section in plan, is set along the principal axis of the soundings.
    """
    name = symbol_of(fit)
    ends = long_axis(fit.layer.plan, 1.0).tolist()
    comments = [fit.headline(), *(f"{label}: {estimate}" for label, estimate in fit.rows())]
    return "\n".join(
        [
            *(f"# {_printable(comment)}" for comment in comments),
            f"[fields.{name}.data]",
            f"fit = {json.dumps(path, ensure_ascii=False)}  # relative to the case",
            f"line = {ends}  # in plan: the model's x runs from the first point towards the second",
            f"# datum = {fit.layer.between[1]:g}"
            "  # the elevation of the model's zero; piles and footings need it",
            "",
        ]
    )


def _printable(text: str) -> str:
    """Replace line breaks and other control characters, which a comment cannot hold, by spaces."""
    return "".join(character if character.isprintable() else " " for character in text)
