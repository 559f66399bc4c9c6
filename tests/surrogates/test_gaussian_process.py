import numpy as np
from scipy import optimize

from sfem.reliability.streams import normals
from sfem.surrogates import gaussian_process


def test_the_gradient_of_the_fit_is_that_of_its_objective():
    u = normals(0, 0, 25, 3)
    data = (u, *gaussian_process._warped(np.sin(u[:, 0] + u[:, 1]) + u[:, 2] ** 2))
    parameters = np.append(np.log([2, 3, 4, 0.1, 0.01, 1e-3]), normals(1, 0, 1, 6))
    differences = optimize.approx_fprime(
        parameters, lambda x: gaussian_process._objective(x, *data)[0], 1e-6
    )
    np.testing.assert_allclose(
        gaussian_process._objective(parameters, *data)[1], differences, atol=1e-4
    )
