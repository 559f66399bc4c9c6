import numpy as np
import pytest

from sfem.mesh.box import box_mesh
from sfem.report.figures.mesh import draw_values, mesh_figure


@pytest.mark.parametrize(
    ("lengths", "cells"), [([2, 1], [4, 2]), ([2, 1], [120, 60]), ([2, 1, 1], [4, 2, 2])]
)
@pytest.mark.parametrize("at", ["cells", "nodes"])
def test_values_are_drawn_where_they_lie(lengths, cells, at):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    mesh = box_mesh(lengths, cells)
    figure, (axes,) = mesh_figure(mesh)
    x = (mesh.centroids if at == "cells" else mesh.points)[:, 0]
    draw_values(axes, mesh, np.where(x < 1, -1.0, 1.0), "$x_$", at=at, colours="bwr")
    (canvas := FigureCanvasAgg(figure)).draw()
    red, green, blue = np.asarray(canvas.buffer_rgba())[..., :3].transpose(2, 0, 1).astype(int)
    reds, blues = np.nonzero(red - green > 150)[1], np.nonzero(blue - green > 150)[1]
    assert min(len(reds), len(blues)) > 5000
    assert np.median(blues) + 100 < np.median(reds)
