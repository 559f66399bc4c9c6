"""The mechanisms and the soil of a collapse model, as files for ParaView."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sfem.basics.arrays import Floats
from sfem.mesh.write import write_mesh
from sfem.models.collapse.at_means import AtMeans
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.mechanisms import families
from sfem.models.collapse.mesh_check import MeshCheck, most_precise
from sfem.models.collapse.problem import CollapseProblem
from sfem.reliability.results import Result, view_of

_MOST_MECHANISMS = 6


def write_vtu(problem: CollapseProblem, analyses: Mapping[str, Result], folder: Path) -> list[Path]:
    """Write ``results.vtu`` for the means, one more for each further factor, and ``failure.vtu`` after a mesh check.

    Each has its own mesh. Returns their paths.
    """
    if not any(each.answered for each in analyses.values()):
        return []
    paths = []
    for number, found in enumerate(problem.limit_state.at_means.values(), 1):
        paths.append(folder / ("results.vtu" if number == 1 else f"results-{number}.vtu"))
        write_mesh(paths[-1], found.bounds.mesh, *_at_means(found))
    if (best := most_precise(analyses)) and isinstance(check := view_of(best[1]), MeshCheck):
        paths.append(folder / "failure.vtu")
        write_mesh(paths[-1], check.bounds.mesh, {}, _at_failure(check))
    return paths


def _at_means(found: AtMeans) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The arrays on the nodes, and those on the cells."""
    bounds, solution, properties = found.bounds, found.solution, found.bounds.properties
    means, fields = properties.mean_values(), properties.mean_inputs()
    cells = _mechanism(bounds, solution.velocities[0], solution.shear[0], "at_means") | {
        "gap_share": solution.gaps[0],
        "cohesion_at_means": means["cohesion"],
        "friction_at_means": np.degrees(np.arctan(means["friction"])),
        "unit_weight_at_means": means["unit_weight"],
    }
    for name, own in properties.field_cells.items():
        cells[f"field_{name}_mean"] = values = np.full(bounds.mesh.cell_count, np.nan)
        values[own] = fields[name][0]
    nodes = (
        {"pore_pressure_at_means": properties.mean_pore_pressures(bounds.mesh.points)}
        if bounds.body.water
        else {}
    )
    return nodes, cells


def _at_failure(check: MeshCheck) -> dict[str, Floats]:
    bounds, samples, shares = check.bounds, check.samples, check.shares
    cells = {
        f"field_{name}_mean_at_failure": shares @ values for name, values in samples.fields.items()
    }
    for number, (_, typical) in enumerate(
        families(bounds, samples.velocities, shares)[:_MOST_MECHANISMS], 1
    ):
        label = f"mechanism_{number}"
        cells |= _mechanism(bounds, samples.velocities[typical], samples.shear[typical], label)
        cells |= {
            f"field_{name}_{label}": values[typical] for name, values in samples.fields.items()
        }
    return cells


def _mechanism(bounds: Bounds, velocities: Floats, shear: Floats, label: str) -> dict[str, Floats]:
    """A mechanism has no scale, so its largest speed is made 1."""
    speed = np.linalg.norm(velocities, axis=1).max() or 1.0
    return {
        f"velocity_{label}": velocities / speed,
        f"shear_strain_rate_{label}": shear / bounds.triangles.areas / speed,
    }
