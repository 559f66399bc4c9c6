"""The known problems in OpenTURNS, for a second opinion."""

import numpy as np
import openturns as ot

from sfem.calculus.expressions import Expression


def event(problem):
    """Failure of a `Known` problem, and the means of its variables."""
    names, formula = list(problem.tables), Expression(problem.g)

    def margins(points):
        return formula.evaluate(dict(zip(names, np.asarray(points).T, strict=True)))[:, None]

    function = ot.PythonFunction(len(names), 1, func_sample=margins)
    if not {"where", "min", "max"} & set(problem.g.replace("(", " ").split()):
        function = ot.SymbolicFunction(names, [problem.g.replace("**", "^")])
    joint = ot.JointDistribution([_marginal(**table) for table in problem.tables.values()])
    return ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.Less(), 0.0
    ), joint.getMean()


def _marginal(distribution, mean=None, std=None, lower=None, upper=None):
    match distribution:
        case "normal":
            return ot.Normal(mean, std)
        case "lognormal":
            return ot.LogNormalMuSigma(mean, std).getDistribution()
        case "exponential":
            return ot.Exponential(1 / std, mean - std)
    return ot.Uniform(lower, upper)
