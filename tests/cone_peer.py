"""The cone programs of a bank, and their solution by Clarabel."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from sfem.linalg.cone import ConeProgram
from sfem.mesh.section import section_mesh
from sfem.models.collapse.elements import Triangles, lower_element, upper_element


class Bank(NamedTuple):
    program: ConeProgram
    vectors: sparse.csr_array
    free: np.ndarray
    weight: np.ndarray
    points: int


def program_of(bound, cells):
    mesh = section_mesh(
        [[0, 5], [10, 5], [20, 0], [30, 0]], -5, order=1, cells=cells, refine_corners=False
    )
    triangles = Triangles(mesh)
    element = {"lower": lower_element, "upper": upper_element}[bound](triangles)
    free = np.ones(element.positions.shape, dtype=bool)
    for name, axes in ("base", slice(None)), ("left", 0), ("right", 0):
        free[element.nodes_on(mesh.groups[name].facets), axes] = False
    program = ConeProgram(
        element.vectors, free, element.positions, np.repeat(np.sqrt(triangles.areas / 3), 3)
    )
    weight = np.full(len(triangles), 20.0) @ element.body_force((0, -1))
    return Bank(program, element.vectors, free.ravel(), weight, 3 * len(triangles))


def clarabel_problem(bank, cones, rho, loads, direction):
    """The arguments for the greatest factor on `direction`; its unknowns are (p, s1, s2) at each
    point, and then it.
    """
    c, t, t2 = cones
    phi, psi = np.arctan(rho * t), np.arctan(rho * t2)
    davis = np.cos(psi) * np.cos(phi) / (1 - np.sin(psi) * np.sin(phi))
    k = rho * davis * np.cos(np.arctan(davis * rho * t))
    on_x, on_y = np.array([[-1, 1, 0], [0, 0, 1]]), np.array([[0, 0, 1], [-1, -1, 0]])
    forces = sparse.csr_array(
        sparse.kron(bank.vectors.real.T, on_x) + sparse.kron(bank.vectors.imag.T, on_y)
    )
    balance = sparse.hstack([forces, -direction[:, None]], format="csr")[bank.free]
    sides = np.column_stack([k * t, np.ones((bank.points, 2))]).ravel()
    matrix = sparse.vstack(
        [balance, sparse.diags_array(-sides, shape=(len(sides), len(sides) + 1))], format="csc"
    )
    matrix.eliminate_zeros()
    right = np.concatenate(
        [loads[bank.free], np.column_stack([k * c, np.zeros((bank.points, 2))]).ravel()]
    )
    cost = np.append(np.zeros(len(sides)), -1.0)
    kinds = [clarabel.ZeroConeT(balance.shape[0]), *[clarabel.SecondOrderConeT(3)] * bank.points]
    return sparse.csc_matrix((len(cost), len(cost))), cost, sparse.csc_matrix(matrix), right, kinds


def by_clarabel(bank, cones, rho, loads, direction):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        *clarabel_problem(bank, cones, rho, loads, direction), settings
    ).solve()
    assert "Solved" in str(solution.status)
    return -solution.obj_val
