"""The commands for site data: ``soundings`` and ``fit``."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sfem.basics.errors import InputError, counted, in_file
from sfem.basics.files import printable, require_writable, write_atomically

if TYPE_CHECKING:
    from sfem.basics.arrays import Floats
    from sfem.site.laboratory import PointValues
    from sfem.site.result import Fit
    from sfem.site.sounding import Sounding
    from sfem.site.stratigraphy import Stratigraphy

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="GEF, BRO-XML, AGS, SGF, CSV, text or XLSX; or folders."
    ),
]
Coordinates = Annotated[
    Path | None,
    typer.Option(
        metavar="CSV", help="A table of name, x, y and ground, in place of those in the files."
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADING",
        help="A table's column, by heading or number: qc=Tip. May be repeated.",
    ),
]
Units = Annotated[
    list[str] | None,
    typer.Option(
        "--unit", metavar="NAME=UNIT", help="A unit that a file lacks: qc=kPa. May be repeated."
    ),
]


def _number(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


def soundings(
    files: Files,
    coordinates: Coordinates = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON; draw only if --out is given.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to draw; by default soundings-results."),
    ] = None,
    unit_weight: Annotated[float, _number("KN/M3", "The soil's total unit weight, for Ic.")] = 18.0,
    water_level: Annotated[
        float | None, _number("Z", "The water's elevation, for Ic; by default the ground.")
    ] = None,
) -> None:
    """Say what files of cone tests hold, draw them, and propose layers."""
    from sfem.cli.terminal import say, show_table
    from sfem.site.layer import labels
    from sfem.site.profiles import behaviour_index
    from sfem.site.stratigraphy import layer_medians, propose_layers

    remarks: list[str] = []
    found = _data(files, _reading(coordinates, column, unit), remarks)
    if not isinstance(found, list):
        mean = f"{found.values.mean():.4g} {found.unit}".strip()
        held = f"no sounding, but {len(found.values)} values of {found.quantity} (mean {mean}) for 'sfem fit'."
        remarks, found = [f"{files[0]}: {held}", *found.notes], []
    for remark in remarks:
        typer.echo(printable(remark), err=as_json)
    indices = [behaviour_index(sounding, unit_weight, water_level) for sounding in found]
    proposal = propose_layers(found) if found else None
    if as_json:
        summaries = [
            sounding.summary() | {"layers": proposal.passed_by(number) if proposal else []}
            for number, sounding in enumerate(found)
        ]
        typer.echo(json.dumps(summaries, indent=2))
    elif found:
        rows = [
            (
                name,
                *(
                    "" if value is None else f"{value:.10g}"
                    for value in (each.x, each.y, each.ground)
                ),
                f"{len(each.depth):,}",
                f"{each.depth[0]:g} to {each.depth[-1]:g}",
                f"{each.qc.mean():.3f}",
                " ".join(each.summary()["channels"][1:]).replace("corrected_depth", "").strip(),
                Path(each.file).name,
            )
            for name, each in zip(labels(found), found, strict=True)
        ]
        show_table(
            ("sounding", "x", "y", "ground", "rows", "depth, m", "mean qc, MPa", "holds", "file"),
            rows,
        )
        for name, each in zip(labels(found), found, strict=True):
            remarks = [
                f"dropped {counted(count, 'row')} {cause}" for cause, count in each.dropped.items()
            ]
            if remarks := [
                *remarks,
                *each.notes,
                *(["its position is in degrees"] if each.geographic else []),
            ]:
                say(f"{name}: {'; '.join(remarks)}")
        if proposal:
            _show_layers(found, proposal, indices)
    if found and (out or not as_json):
        from sfem.report.figures.site import save_figures
        from sfem.report.figures.soundings import sounding_figures
        from sfem.study.layers_file import FILE_NAME, proposed_text

        require_writable(folder := out or Path("soundings-results"))
        drawn = save_figures(sounding_figures(found, proposal, unit_weight, water_level), folder)
        typer.echo(printable(f"Drew {' and '.join(map(str, drawn))}"), err=as_json)
        if proposal and all(sounding.ground is not None for sounding in found):
            text = proposed_text(proposal, labels(found), layer_medians(proposal, found, indices))
            path = _write_beside_edits(folder / FILE_NAME, text)
            typer.echo(
                printable(f"Wrote {path}. Check it, and give it to 'sfem fit --layers'."),
                err=as_json,
            )


def _show_layers(
    found: "list[Sounding]", proposal: "Stratigraphy", indices: "list[Floats]"
) -> None:
    from sfem.cli.terminal import say, show_table
    from sfem.site.layer import labels
    from sfem.site.profiles import friction_ratio
    from sfem.site.stratigraphy import layer_medians

    def shown(value: float, form: str) -> str:
        return f"{value:{form}}" if math.isfinite(value) else ""

    say()
    channels = (
        [sounding.qc for sounding in found],
        [friction_ratio(sounding) for sounding in found],
        indices,
    )
    medians = [
        [shown(median, ".3g") for median in layer_medians(proposal, found, values)]
        for values in channels
    ]
    header = "proposed layer", "median qc, MPa", "friction ratio, %", "Ic"
    show_table(header, zip(proposal.names, *medians, strict=True))
    if len(proposal.names) > 1:
        say()
        is_levelled = all(sounding.ground is not None for sounding in found)
        say(f"The {'elevation' if is_levelled else 'depth'} of each layer's bottom:")
        boundaries = proposal.boundaries if is_levelled else -proposal.boundaries
        rows = [
            [name, *(shown(z, ".2f") for z in row)]
            for name, row in zip(labels(found), boundaries, strict=True)
        ]
        show_table(("sounding", *proposal.names[:-1]), rows)


def _write_beside_edits(path: Path, text: str) -> Path:
    """Write a file that the user is meant to edit. If it exists and differs, write NAME.new.toml instead."""
    if path.exists() and not (path.is_file() and path.read_bytes() == text.encode()):
        path = path.with_suffix(".new.toml")
    write_atomically(path, text)
    return path


def fit(
    files: Files,
    between: Annotated[
        tuple[float, float] | None,
        _number("LOW HIGH", "The elevations of one layer's bottom and top."),
    ] = None,
    layers: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="In place of --between: all the layers, as 'sfem soundings' proposes them.",
        ),
    ] = None,
    coordinates: Coordinates = None,
    correlation: Annotated[
        str, typer.Option(metavar="KERNEL", help="Or exponential, gaussian, matern, spherical.")
    ] = "separable_exponential",
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("fit"),
    relation: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="undrained_strength, friction_angle, constrained_modulus, young_modulus, or an expression in kPa. "
            "Without it qc is fitted, in MPa.",
        ),
    ] = None,
    relation_error: Annotated[
        float | None, _number("SD", "The relation's error: the sd of its logarithm.")
    ] = None,
    nkt: Annotated[float | None, _number("N", "The cone factor.")] = None,
    unit_weight: Annotated[float | None, _number("KN/M3", "The soil's total unit weight.")] = None,
    water_level: Annotated[float | None, _number("Z", "The elevation of the water table.")] = None,
    area_ratio: Annotated[
        float | None, _number("A", "The cone's, where a file gives none.")
    ] = None,
    laboratory: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Tests that correct the relation.")
    ] = None,
    vertical_scale: Annotated[float | None, _number("M", "A known scale of fluctuation.")] = None,
    horizontal_scale: Annotated[float | None, _number("M", "A known scale of fluctuation.")] = None,
    trend: Annotated[
        str, typer.Option(metavar="KIND", help="Of the logarithm: linear or constant.")
    ] = "linear",
    height: Annotated[
        float, typer.Option("--bin", metavar="M", help="The height of the bins.")
    ] = 0.2,
    average: Annotated[
        str, typer.Option(metavar="KIND", help="Of a bin: median or mean.")
    ] = "median",
    keep_predrilled: Annotated[
        bool, typer.Option("--keep-predrilled", help="Use readings above that depth.")
    ] = False,
    column: Columns = None,
    unit: Units = None,
    seed: Annotated[int, typer.Option("--seed", min=0, metavar="N", help="Of the intervals.")] = 0,
) -> None:
    """Fit a random field to a layer or to each of several, from soundings or from a table of test values."""
    from sfem.cli.terminal import say, working
    from sfem.report.figures.site import write_fit
    from sfem.site.fit import fit_soundings, fit_values
    from sfem.site.laboratory import read_values
    from sfem.site.relations import relation_from

    if (between is None) == (layers is None):
        raise InputError(
            "give either --between LOW HIGH for one layer, or --layers with a file of layers"
        )
    require_writable(out)
    reading = _reading(coordinates, column, unit)
    of_tests = {key: heading for key, heading in reading["columns"].items() if key == "value"}
    reading_tests: dict[str, Any] = {"coordinates": coordinates, "columns": of_tests}
    constants = {
        "nkt": nkt,
        "unit_weight": unit_weight,
        "water_level": water_level,
        "area_ratio": area_ratio,
    }
    constants["relation_error"] = relation_error
    options: dict[str, Any] = {"correlation": correlation, "trend": trend, "seed": seed}
    options |= {"vertical_scale": vertical_scale, "horizontal_scale": horizontal_scale}
    of_bins: dict[str, Any] = {
        "bin": height,
        "average": average,
        "keep_predrilled": keep_predrilled,
    }
    if layers is not None:
        if laboratory:
            raise InputError(
                "with --layers, give the tests in their own layers, as laboratory = FILE"
            )
        defaults = {"relation": relation, **constants, **options, **of_bins}
        _fit_layers(files, reading, reading_tests, layers, defaults, out)
        return

    assert between is not None
    used = relation_from(relation, constants)
    with working():
        skipped: list[str] = []
        found = _data(files, reading, skipped, values_named=bool(of_tests) and not laboratory)
        if isinstance(found, list):
            tests = read_values(laboratory, **reading_tests) if laboratory else None
            result = fit_soundings(
                found, between, relation=used, laboratory=tests, **of_bins, **options
            )
        elif relation or laboratory:
            raise InputError(
                "--relation and --laboratory belong to soundings, and this file holds test values"
            )
        else:
            result = fit_values(found, between, **options)
        result = replace(result, notes=(*skipped, *result.notes))
        written = write_fit(result, out)
    _show(result)
    say(f"Wrote {', '.join(path.name for path in written)} in {out}. Copy field.toml into a case.")


def _fit_layers(
    files: list[Path],
    reading: dict[str, Any],
    reading_tests: dict[str, Any],
    path: Path,
    defaults: dict[str, Any],
    out: Path,
) -> None:
    """Fit the layers of a file, and write each fit into its own folder beside a starter case."""
    from sfem.cli.terminal import say, working
    from sfem.report.figures.site import write_fit
    from sfem.site.layer import require_places
    from sfem.site.layered import fit_layers
    from sfem.study.layers_file import read_layers
    from sfem.study.site_starter import layer_keys, site_case

    layers = read_layers(path)
    with working():
        skipped: list[str] = []
        found = _data(files, reading, skipped)
        if not isinstance(found, list):
            raise InputError(
                "--layers belongs to soundings, and this file holds test values; give --between"
            )
        require_places(found)
        with in_file(path):
            site = fit_layers(
                found, layers.strata(path.parent, defaults, reading_tests), layers.top
            )
        keys = layer_keys(site)
        for name, result in site.fits.items():
            write_fit(result, out / keys[name])
        case = _write_beside_edits(out / "case.toml", site_case(site, layers.line))
    for remark in skipped:
        say(remark)
    for name, result in site.fits.items():
        say(f"Layer {name}", "bold")
        _show(result)
        say()
    say(
        f"Wrote the fits in {', '.join(str(out / key) for key in keys.values())}, and the starter case {case}."
    )


def _reading(
    coordinates: Path | None, columns: list[str] | None, units: list[str] | None
) -> dict[str, Any]:
    def pairs(texts: list[str] | None, form: str) -> dict[str, str]:
        for text in (text for text in texts or () if not all(map(str.strip, text.partition("=")))):
            raise InputError(f"'{text}' should have the form {form}")
        return {
            key.strip().lower(): value.strip()
            for key, _, value in (text.partition("=") for text in texts or ())
        }

    return {
        "coordinates": coordinates,
        "columns": pairs(columns, "qc=HEADING"),
        "units": pairs(units, "qc=MPa"),
    }


def _data(
    files: list[Path], reading: dict[str, Any], skipped: list[str], *, values_named: bool = False
) -> "list[Sounding] | PointValues":
    """The soundings in the files, or else the test values in a lone file."""
    from sfem.site.laboratory import read_values
    from sfem.site.read import read_soundings
    from sfem.site.sounding import NoSoundings

    lone = len(files) == 1 and not files[0].is_dir()
    if values_named:
        if not lone:
            raise InputError("test values are fitted from one file; join the tables")
        return read_values(files[0], **reading)
    try:
        return read_soundings(files, **reading, on_skip=skipped.append)
    except NoSoundings:
        with suppress(NoSoundings):
            if lone:
                return read_values(files[0], **reading)
        raise


def _show(fit: "Fit") -> None:
    from sfem.cli.terminal import say, show_table, warn

    say(fit.headline(), "bold")
    for note in fit.notes:
        say(note)
    if fit.relation:
        say(
            f"Relation: {fit.relation}. Its error, one variable for the layer: {fit.relation_error:.3g} (sd of ln)."
        )
    say()
    show_table(
        ("", "estimate", "95% interval"),
        (
            (
                name,
                f"{each.value:.3g}" if each.identified else "not identified",
                "{:.3g} to {:.3g}".format(*each.interval),
            )
            for name, each in fit.rows()
        ),
    )
    say()
    if fit.bins:
        header = (
            "bin, m",
            "vertical scale",
            "horizontal scale",
            "std",
            "means over, m",
            "their std: model",
            "data",
        )
        show_table(
            header,
            (["" if x is None else f"{x:.3g}" for x in vars(each).values()] for each in fit.bins),
        )
        say()
    if (check := fit.validation).coverage is not None:
        each_one = "sounding" if fit.layer.height else "borehole"
        say(
            f"Each {each_one} left out: {check.coverage:.0%} of its values lie within the 95% limits; "
            f"the error of ln is {check.error:.3g}, and {check.trend_error:.3g} by the trend alone."
        )
    warn(fit.warnings)
