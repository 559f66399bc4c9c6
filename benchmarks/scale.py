"""Time and peak memory of whole commands on two cores, from the usual sizes to large ones."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import tomli_w
from harness import Row, best_time
from workloads import DAM, ROOT, block_case, dam_settings

from sfem.study.case import open_case

MOST_MEMORY = 8e9
MOST_GROWTH = 1.1
DAM_SAMPLES = {2_160: 5_000, 21_760: 500, 200_448: 24, 1_002_240: 4}
BLOCK_SAMPLES = {14: 100, 32: 8}


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int


def command(*arguments: object) -> Usage:
    """Run ``sfem`` in a process of its own, and watch its resident memory."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "sfem", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Usage(time.perf_counter() - start, peak)


def sampled(folder: Path, tables: dict[str, Any], samples: int) -> tuple[Usage, float]:
    """What a whole Monte Carlo run takes, with its report, and the seconds per sample of the
    sampling alone.
    """
    case = open_case(
        tables, {"analyses": {"sampling": {"method": "monte_carlo", "samples": samples}}}
    )
    (folder / "case.toml").write_text(tomli_w.dumps(case.tables), "utf-8")
    usage = command("run", folder / "case.toml", "--out", folder / "out", "--workers", 2)
    results = json.loads((folder / "out/results.json").read_text("utf-8"))
    return usage, results["analyses"]["sampling"]["seconds"] / samples


def large_runs(folder: Path) -> Iterator[tuple[str, dict[str, Any], int]]:
    for cells, samples in DAM_SAMPLES.items():
        for modes, field in ((60, "60 modes"), (None, "not truncated")):
            yield (
                f"dam, {cells:,} cells, {field}",
                open_case(DAM, dam_settings(folder, cells, modes)).tables,
                samples,
            )
    for cells, samples in BLOCK_SAMPLES.items():
        yield f"solid, {3 * cells * (cells + 1) ** 2:,} unknowns", block_case(cells), samples


def rows(folder: Path) -> Iterator[Row]:
    plate = ("run", ROOT / "cases/plate.toml", "--out", folder / "plate")
    for name, arguments, most in (
        ("sfem --help", ("--help",), 0.3),
        ("the shipped plate", plate, 10),
    ):
        seconds = best_time(partial(command, *arguments), 1 if most > 1 else 5)
        yield Row(name, f"{seconds:.2f} s", target=f"{most} s", met=seconds < most)
    for name, tables, samples in large_runs(folder):
        (seconds, peak), each = sampled(folder, tables, samples)
        figures = f"{seconds:.1f} s, {1e3 * each:.3g} ms a sample, {peak / 1e9:.2f} GB"
        yield Row(
            f"{name}, {samples:,} samples",
            figures,
            target=f"{MOST_MEMORY / 1e9:g} GB",
            met=peak < MOST_MEMORY,
        )
    dam = open_case(DAM, dam_settings(folder, 2_160, 60)).tables
    few, many = (sampled(folder, dam, samples)[0].peak_bytes for samples in (10_000, 100_000))
    figures = f"{many / 1e9:.2f} GB", f"{few / 1e9:.2f} GB", f"{many / few:.2f}x"
    yield Row(
        "memory of 100,000 samples, against 10,000",
        *figures,
        f"{MOST_GROWTH}x",
        many < MOST_GROWTH * few,
    )


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return list(rows(Path(folder)))
