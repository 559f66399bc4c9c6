"""Equipotentials and the phreatic line, on a plane mesh."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sfem.basics.arrays import Floats
from sfem.mesh.mesh import Mesh
from sfem.report.figures.mesh import draw_values, mesh_figure
from sfem.report.figures.mesh_view import View
from sfem.report.style import BLACK, RED, Picture

_LINES = 12


def flow_net(mesh: Mesh, states: dict[str, Floats], *, unconfined: bool) -> Picture:
    """One panel for each state's (nodes,) heads, by its label. They are NaN at nodes of no cell."""
    figure, panels = mesh_figure(mesh, len(states))
    figure.set_figheight(figure.get_figheight() + 0.2 * len(states))
    every = np.concatenate(
        [
            heads[heads >= (mesh.points[:, 1] if unconfined else -np.inf)]
            for heads in states.values()
        ]
    )
    low, high = (
        (every.min(), every.max())
        if len(every) and np.ptp(every)
        else (mesh.bounds[0, 1], mesh.bounds[1, 1])
    )
    levels = MaxNLocator(_LINES).tick_values(low, high)
    for axes, (label, heads) in zip(panels, states.items(), strict=True):
        draw_values(
            axes,
            mesh,
            heads,
            "head" if unconfined else "value",
            at="nodes",
            colours="Blues",
            limits=(low - 0.2 * (high - low), high + 0.3 * (high - low)),
        )
        axes.child_axes[0].set_ylim(low, high)
        draw_equipotentials(
            axes, mesh, heads, levels[(levels > low) & (levels < high)], unconfined=unconfined
        )
        axes.set_title(label, fontsize="medium")
    caption = f"Lines of equal {'head' if unconfined else 'head or temperature'}, {levels[1] - levels[0]:.3g} apart."
    if unconfined:
        caption += " The red line is the phreatic line, above which the ground is dry."
    return Picture("equipotentials", "Equipotentials", caption, figure)


def draw_equipotentials(
    axes: Axes, mesh: Mesh, heads: Floats, levels: Floats, *, unconfined: bool
) -> None:
    """On a drawing of the mesh. Dry ground is covered."""
    triangles, depths = View(mesh).triangulation(), heads - mesh.points[:, 1]
    if len(levels) and np.nanmax(heads) > np.nanmin(heads):
        axes.tricontour(
            triangles,
            heads,
            levels=levels,
            colors=BLACK,
            linewidths=0.6,
            linestyles="solid",
            zorder=1.1,
        )
    if unconfined and np.nanmin(depths) < 0:
        axes.tricontourf(
            triangles, depths, levels=[2 * np.nanmin(depths), 0], colors="#F1EADA", zorder=1.2
        )
        if np.nanmax(depths) > 0:
            axes.tricontour(triangles, depths, levels=[0], colors=RED, linewidths=1.6, zorder=3)
