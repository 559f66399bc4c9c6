"""Today's sfem beside the release e52928f, which is taken from git: the dam's samples, and the
whole shipped plate.

Each runs in a process of its own, on its own case files, with its bytecode made as an installer
makes it. A first run starts with no compiled kernels.
"""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from harness import Row
from workloads import ROOT, dam_settings

RELEASE = "e52928f"
DAM_SAMPLES = {2_160: 4_000, 21_760: 192}
ROUNDS = 3


@contextmanager
def released() -> Iterator[Path]:
    """A temporary folder with the release's files."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True
        ).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def python(package: Path, *arguments: object, **environment: str) -> bytes:
    """What Python prints, with `package` as the folder that holds sfem."""
    command, settings = (
        [sys.executable, *map(str, arguments)],
        {"PYTHONPATH": str(package), **environment},
    )
    return subprocess.run(
        command, env=os.environ | settings, cwd=package, stdout=subprocess.PIPE, check=True
    ).stdout


def sampled(case: str, settings: dict[str, object], samples: int) -> tuple[float, list[float]]:
    """The least seconds for a sample on one core, and some margins, by whichever sfem this process
    imports.
    """
    import sfem

    warming = {"analyses": {"warming": {"method": "monte_carlo", "samples": 16}}}
    with sfem.workers(1):
        dam = sfem.run(case, overrides=settings | warming)._problem.limit_state
        seconds = min(sfem.monte_carlo(dam, samples=samples).seconds for _ in range(ROUNDS))
        return seconds / samples, dam(
            np.random.default_rng(0).standard_normal((64, dam.dimension))
        ).tolist()


def dam_rows(release: Path) -> Iterator[Row]:
    for cells, samples in DAM_SAMPLES.items():
        job = json.dumps(
            [str(release / "cases/dam.toml"), dam_settings(release, cells, 60), samples]
        )
        runs = [
            [json.loads(python(package, __file__, job)) for package in (ROOT, release)]
            for _ in range(2)
        ]
        ours, theirs = np.min([[seconds for seconds, _ in pair] for pair in runs], axis=0)
        figures = f"{1e3 * ours:.3g} ms", f"{1e3 * theirs:.3g} ms", f"{theirs / ours:.2f}x"
        yield Row(
            f"dam, {cells:,} cells: a sample",
            *figures,
            "no slower, within 5%",
            bool(ours <= 1.05 * theirs),
        )
        new, old = (np.array(margins) for _, margins in runs[0])
        change = float(np.abs(new - old).max() / np.abs(old).max())
        yield Row("  change of its margins", f"{change:.0e}", target="1e-8", met=change <= 1e-8)


def plate_seconds(package: Path, folder: Path) -> float:
    start = time.perf_counter()
    python(
        package,
        "-m",
        "sfem",
        "run",
        "cases/plate.toml",
        "--out",
        folder / "out",
        NUMBA_CACHE_DIR=str(folder),
    )
    return time.perf_counter() - start


def plate_rows(release: Path) -> Iterator[Row]:
    """The two take turns, as machines drift. Each figure is the least of its runs."""
    times = []
    for package in (ROOT, release):
        compileall.compile_dir(package / "sfem", quiet=1)
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            turns = [(ROOT, Path(folder, "ours")), (release, Path(folder, "theirs"))]
            times.append([[plate_seconds(*turn) for turn in turns] for _ in range(3)])
    first, *later = np.min(times, axis=0)
    for run, (ours, theirs) in {"first": first, "later": np.min(later, axis=0)}.items():
        figures = f"{ours:.1f} s", f"{theirs:.1f} s", f"{theirs / ours:.2f}x"
        yield Row(f"the shipped plate, {run} run", *figures, "2x", bool(theirs >= 2 * ours))


def measure() -> list[Row]:
    with released() as release:
        return [*dam_rows(release), *plate_rows(release)]


if __name__ == "__main__":
    print(json.dumps(sampled(*json.loads(sys.argv[1]))))
