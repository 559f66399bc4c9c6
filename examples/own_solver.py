"""Reliability with your own finite element code: sfem hands it a random field, and it returns a
margin.

The solver here is a few lines of scikit-fem: heat flows through a plate whose conductivity is
uncertain. Anything that Python can call would do, such as a function that writes an input deck,
runs a program and reads its output.
"""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import sfem

mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 2, 13), np.linspace(0, 1, 7))
basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)
cooled = basis.get_dofs(lambda x: x[0] == 0)
conduction = skfem.BilinearForm(lambda u, v, w: w.conductivity * dot(grad(u), grad(v)))
unit_heating = skfem.LinearForm(lambda v, w: v).assemble(basis)


def margin(conductivity, heating):
    """How far the hottest node stays below 5 degrees. `conductivity` holds one value for each cell
    of the mesh.
    """
    matrix = conduction.assemble(basis, conductivity=conductivity[:, None])
    temperature = skfem.solve(*skfem.condense(matrix, heating * unit_heating, D=cooled))
    return 5.0 - temperature.max()


model = sfem.ExternalModel(
    margin,
    mesh,
    fields={
        "conductivity": sfem.RandomField(
            sfem.LogNormal(mean=1.0, cov=0.3), sfem.Exponential(length=1.0)
        )
    },
    variables={"heating": sfem.Gumbel(mean=1.0, cov=0.15)},
    # A run that crashes or returns NaN counts as a failure, and the result says how many did.
    on_error="fail",
)

if __name__ == "__main__":
    result = sfem.importance_sampling(model, target_cov=0.1, seed=1)
    print(result)
    at_design_point = model.values(result.design_points[0].u)
    print(f"Most probable failure: heating {at_design_point['heating']:.2f}, ", end="")
    print(f"conductivity down to {at_design_point['conductivity'].min():.2f}")
