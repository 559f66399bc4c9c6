"""Systems for the solver's tests, and their solutions by scikit-fem's own assembly and SuperLU."""

from typing import NamedTuple

import numpy as np
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import ddot, div, dot, grad, sym_grad

from sfem.linalg.pattern import Cells, Form, Pattern


@skfem.BilinearForm
def diffusion(u, v, w):
    return w.first * dot(grad(u), grad(v))


@skfem.BilinearForm
def elasticity(u, v, w):
    return w.first * div(u) * div(v) + 2 * w.last * ddot(sym_grad(u), sym_grad(v))


class System(NamedTuple):
    """One site at each quadrature point. Held at x = 0; with several axes, also on rollers along y
    = 0.
    """

    basis: skfem.Basis
    axes: int

    @property
    def points(self):
        return self.basis.doflocs.T

    @property
    def free(self):
        free = np.repeat(self.points[:, :1] > 1e-9, self.axes, axis=1)
        if self.axes > 1:
            free[:, 1] &= self.points[:, 1] > 1e-9
        return free

    @property
    def blocks(self):
        gradients = np.array([shape.grad for (shape,) in self.basis.basis]).transpose(2, 3, 0, 1)
        sites = np.arange(self.basis.dx.size).reshape(self.basis.dx.shape)
        return [Cells(self.basis.element_dofs.T, gradients, self.basis.dx, sites)]

    def pattern(self, free=None, blocks=None):
        """B is the whole gradient, and D is the identity or isotropic."""
        eye = np.eye(self.axes * self.points.shape[1])
        operator, trace = eye.reshape(len(eye), self.axes, -1), np.eye(self.axes).ravel()
        basis = (
            [eye]
            if self.axes == 1
            else [np.outer(trace, trace), eye + operator.swapaxes(1, 2).reshape(eye.shape)]
        )
        form = Form(operator, np.array(basis))
        return Pattern(
            self.free if free is None else free, self.points, blocks or self.blocks, form
        )

    @property
    def motions(self):
        shifts = np.broadcast_to(np.eye(self.axes), (len(self.points), self.axes, self.axes))
        turns = (
            np.cross(self.points[:, None], np.eye(3)).swapaxes(1, 2)
            if self.axes == 3
            else shifts[..., :0]
        )
        return np.concatenate([shifts, turns], axis=2)

    def draw(self, count, seed=0):
        """Coefficients and loads."""
        rng = np.random.default_rng(seed)
        terms = [
            rng.lognormal(0, 0.5, (count, self.basis.dx.size)) for _ in range(min(self.axes, 2))
        ]
        return terms, rng.normal(size=(count, self.free.size))

    def matrix(self, terms):
        first, last = (terms[index].reshape(self.basis.dx.shape) for index in (0, -1))
        if self.axes == 1:
            return diffusion.assemble(self.basis, first=first, last=last)
        return elasticity.assemble(
            self.basis.with_element(skfem.ElementVector(self.basis.elem)), first=first, last=last
        )

    def solve(self, terms, loads):
        free, solutions = self.free.ravel(), np.zeros(loads.shape)
        for solution, load, *sample in zip(solutions, loads, *terms, strict=True):
            solution[free] = spsolve(self.matrix(sample)[free][:, free], load[free])
        return solutions


SHAPES = {
    "line": (skfem.MeshLine1, skfem.ElementLineP1),
    "triangle": (skfem.MeshTri, skfem.ElementTriP1),
    "triangle6": (skfem.MeshTri, skfem.ElementTriP2),
    "quad": (skfem.MeshQuad, skfem.ElementQuad1),
    "tetra": (skfem.MeshTet, skfem.ElementTetP1),
    "hexahedron": (skfem.MeshHex, skfem.ElementHex1),
}


def system(shape, cells, axes):
    """A box of unit cells."""
    mesh, element = SHAPES[shape]
    return System(
        skfem.Basis(
            mesh.init_tensor(*(np.arange(count + 1.0) for count in cells)), element(), intorder=2
        ),
        axes,
    )
