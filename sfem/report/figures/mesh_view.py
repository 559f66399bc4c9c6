"""A mesh as flat polygons on the page: its cells in 2D, or the faces of a solid that look at the viewer."""

from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection, TriMesh
from matplotlib.tri import Triangulation

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.mesh.entities import Block, numbered
from sfem.mesh.mesh import Mesh

# The nodes around each type of face.
_RINGS = {"triangle": [0, 1, 2], "quad": [0, 1, 2, 3], "triangle6": [0, 3, 1, 4, 2, 5]}
_RINGS["quad8"] = _RINGS["quad9"] = [0, 4, 1, 5, 2, 6, 3, 7]
_TRIANGLES = {
    3: [[0, 1, 2]],
    4: [[0, 1, 2], [0, 2, 3]],
    6: [[5, 0, 1], [1, 2, 3], [3, 4, 5], [1, 3, 5]],
    8: [[7, 0, 1], [1, 2, 3], [3, 4, 5], [5, 6, 7], [1, 3, 5], [1, 5, 7]],
}
_MOST_OUTLINED = 6000
_BAR = 0.04  # the height of a mesh of lines, as a share of its length
_AZIMUTH, _ELEVATION = np.radians([-58, 24])


class View:
    """A mesh as it is seen from the front and above, or from `behind` and below. `displacement` moves its nodes."""

    def __init__(
        self, mesh: Mesh, displacement: Floats | None = None, *, behind: bool = False
    ) -> None:
        self.mesh = mesh
        self.points = mesh.points if displacement is None else mesh.points + displacement
        level = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), 0])
        self._eye = (np.cos(_ELEVATION) * level + [0, 0, np.sin(_ELEVATION)]) * (
            -1 if behind else 1
        )
        right = np.cross([0, 0, 1], self._eye) / np.cos(_ELEVATION)
        solid = mesh.dimension == 3
        self._page = (
            np.array([right, np.cross(self._eye, right)]).T if solid else np.eye(mesh.dimension, 2)
        )

    def project(self, points: Floats) -> Floats:
        """Points or vectors on the page, shape (n, 2)."""
        return points @ self._page

    @cached_property
    def size(self) -> Floats:
        """The width and height of the picture."""
        spans = np.ptp(self.project(self.points), axis=0)
        return np.maximum(spans, _BAR * spans[0] * (self.mesh.dimension == 1))

    def sees(self, nodes: Ints) -> Bools:
        """Whether nodes lie on the side of the mesh that faces the viewer."""
        return (
            np.isin(nodes, self._faces[0])
            if self.mesh.dimension == 3
            else np.ones(len(nodes), dtype=bool)
        )

    def faces(self, normals: Floats) -> Bools:
        """Whether surfaces with these outward normals face the viewer."""
        return (
            normals @ self._eye > 0
            if self.mesh.dimension == 3
            else np.ones(len(normals), dtype=bool)
        )

    def triangulation(self) -> Triangulation:
        """That of a plane mesh, on its own nodes."""
        triangles = self._faces[0][:, _TRIANGLES[self._faces[0].shape[1]]].reshape(-1, 3)
        return Triangulation(
            self.points[:, 0],
            self.points[:, 1],
            triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)],
        )

    def paint_cells(self, axes: Axes, colours: Floats) -> None:
        """Fill each cell with its colour, shape (cells, 4), and outline the cells if they are few enough."""
        if self.mesh.dimension == 1:
            ends = np.concatenate([self.points[block.corners, 0] for block in self.mesh.blocks])
            heights = np.broadcast_to(
                self.size[1] * np.array([-0.5, -0.5, 0.5, 0.5]), (len(ends), 4)
            )
            outlines, fills = np.stack([ends[:, [0, 1, 1, 0]], heights], axis=2), colours
        else:
            rings, cells, light = self._faces
            outlines, fills = self.project(self.points)[rings], colours[cells] * light
        if len(outlines) > _MOST_OUTLINED:
            self._blend(axes, outlines, np.broadcast_to(fills[:, None], (*outlines.shape[:2], 4)))
        else:
            width = min(0.4, 8 / len(outlines) ** (1 if self.mesh.dimension == 1 else 0.5))
            edges = fills * [0.6, 0.6, 0.6, 1]
            axes.add_collection(
                PolyCollection(outlines, facecolors=fills, edgecolors=edges, linewidths=width)
            )  # type: ignore[arg-type]
        self._frame(axes)

    def paint_nodes(self, axes: Axes, colours: Floats) -> None:
        """Blend the colours of the nodes, shape (nodes, 4), across the cells."""
        rings, _, light = self._faces
        self._blend(axes, self.project(self.points)[rings], colours[rings] * light[:, None])
        self._frame(axes)

    @cached_property
    def _faces(self) -> tuple[Ints, Ints, Floats]:
        """Each polygon's nodes, padded with the last of them; its cell; and its light. The farthest is first."""
        mesh = self.mesh
        parts = [(block, start + np.arange(len(block))) for block, start in numbered(mesh.blocks)]
        if mesh.dimension == 3:
            owners = mesh.boundary.cells
            parts = [(part.block, owners[part.rows]) for part in mesh.facet_blocks(mesh.boundary)]
        length = max(len(_RINGS[block.type]) for block, _ in parts)
        rings = np.concatenate([_ring(block, length) for block, _ in parts])
        cells = np.concatenate([owners for _, owners in parts])
        if mesh.dimension == 2:
            return rings, cells, np.ones((len(cells), 4))
        spokes = self.points[rings] - self.points[rings[:, :1]]
        normals = np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
        order = np.argsort(self.points[rings].mean(axis=1) @ self._eye)
        order = order[normals[order] @ self._eye > 0]
        light = np.ones((len(order), 4))
        light[:, :3] = normals[order] ** 2 @ np.array([[0.78], [0.89], [1.0]])
        return rings[order], cells[order], light.clip(0, 1)

    def _blend(self, axes: Axes, outlines: Floats, colours: Floats) -> None:
        """As shaded triangles, which matplotlib draws far faster than polygons."""
        count, length = outlines.shape[:2]
        triangles = (length * np.arange(count)[:, None, None] + _TRIANGLES[length]).reshape(-1, 3)
        x, y = outlines.reshape(-1, 2).T
        shaded = TriMesh(
            Triangulation(x, y, triangles), facecolors=colours.reshape(-1, 4), rasterized=True
        )
        axes.add_collection(shaded, autolim=False)

    def _frame(self, axes: Axes) -> None:
        mesh, page = self.mesh, self.project(self.points)
        axes.update_datalim([page.min(axis=0), page.max(axis=0)])
        axes.margins(0.03)
        axes.set_aspect("equal")
        axes.autoscale_view()
        if mesh.dimension == 3:
            self._solid_frame(axes, page)
            return
        axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
        axes.locator_params(axis="x", nbins=4 if np.abs(mesh.bounds[:, 0]).max() > 1e4 else "auto")
        axes.set_xlabel("x")
        if mesh.dimension == 1:
            axes.set_yticks([])
            return
        axes.set_ylabel("y")
        edges = [part.block.nodes[:, [0, -1, 1]] for part in mesh.facet_blocks(mesh.boundary)]
        axes.add_collection(
            LineCollection(page[np.concatenate(edges)], colors="0.25", linewidths=0.7)
        )  # type: ignore[arg-type]

    def _solid_frame(self, axes: Axes, page: Floats) -> None:
        """Three arrows stand for the axes, and the bounds are written below."""
        length = 0.1 * self.size.max()
        origin = page.min(axis=0) + length * np.array([-1.6, 0.5])
        for name, way in zip("xyz", self._page, strict=True):
            axes.plot(*np.transpose([origin, origin + length * way]), color="0.3", linewidth=1)
            x, y = origin + (length * way) * (1 + 0.3 / np.hypot(*way))
            axes.text(x, y, name, ha="center", va="center")
        axes.update_datalim([origin - 1.2 * length])
        axes.autoscale_view()
        axes.set(xticks=[], yticks=[], frame_on=False)
        spans = zip(
            "xyz",
            *self.mesh.bounds.round(2 - int(np.floor(np.log10(self.size.max())))) + 0,
            strict=True,
        )
        axes.set_xlabel(
            ", ".join(f"{axis} {low:.9g} to {high:.9g}" for axis, low, high in spans),
            fontsize="small",
        )


def cut_open(mesh: Mesh, y: float) -> tuple[Mesh, Bools]:
    """A solid without its cells in front of a plane, on the same nodes; and which cells are left."""
    kept = mesh.centroids[:, 1] >= min(y, mesh.centroids[:, 1].max())
    blocks = (
        Block(block.type, block.nodes[kept[start : start + len(block)]])
        for block, start in numbered(mesh.blocks)
    )
    return Mesh(mesh.points, tuple(block for block in blocks if len(block))), kept


def _ring(block: Block, length: int) -> Ints:
    ring = _RINGS[block.type]
    return block.nodes[:, ring + ring[-1:] * (length - len(ring))]
