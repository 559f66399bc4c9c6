"""From an analysis's table to its result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sfem.basics.errors import AnalysisError, InputError, at_key
from sfem.models.problem import NO_IDEALISED_MODEL, NO_SECTION, Problem
from sfem.reliability.budget import capped
from sfem.reliability.design_points.differences import differences
from sfem.reliability.design_values import with_design_values
from sfem.reliability.general_system import System, with_failure
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import Cost, Result
from sfem.reliability.updating.events import Observation
from sfem.study.methods import METHODS, AnalysisTable, result_type


def prepare(
    problem: Problem,
    table: AnalysisTable,
    seed: int,
    observations: Mapping[str, Observation] | None = None,
) -> Callable[..., Result]:
    """Check, without long work, that the analysis suits the problem, and return what runs it.

    Running it raises nothing but Ctrl-C: an analysis that cannot go on gives a result whose status says why.
    It passes any keywords on to the method.
    """
    method = _method(problem, table, seed, observations or {})

    def run(**further: Any) -> Result:
        cost = Cost()
        try:
            with capped(table.max_runs), differences(table.difference_step):
                result = with_design_values(method(**further))
        except (
            AnalysisError,
            InputError,
            ArithmeticError,
            np.linalg.LinAlgError,
            MemoryError,
        ) as error:
            result = unanswered(table, f"failed: {str(error) or type(error).__name__}")
        return replace(
            result,
            warnings=tuple(dict.fromkeys(problem.warnings + result.warnings)),
            **cost.spent(),
        )

    return run


def unanswered(table: AnalysisTable, status: str) -> Result:
    """The result of an analysis that has no answer."""
    return result_type(table.method)(method=table.method, status=status)


def _method(
    problem: Problem, table: AnalysisTable, seed: int, observations: Mapping[str, Observation]
) -> Callable[..., Result]:
    if table.method == "mean_value":
        return problem.mean_value
    if table.method == "mcfm" and type(problem).mcfm is Problem.mcfm:
        raise InputError(NO_IDEALISED_MODEL, "method")
    if table.method == "next_sounding" and problem.mesh_hash is None:
        raise InputError(NO_SECTION, "method")
    if "limit_state" in vars(problem):  # a footing's takes a long search to make
        METHODS[table.method].require_suitable(problem.limit_state, table.arguments())
    replacement = _replacement(problem, table)
    if table.method == "mcfm" and replacement:
        raise InputError(
            "mcfm serves series systems only, and 'failure' is none; use form or auto", "method"
        )
    arguments = table.arguments() | {"seed": seed}

    def run(**further: Any) -> Result:
        if hasattr(problem, table.method) and not (replacement or observations):
            return getattr(problem, table.method)(**arguments)
        limit_state = (
            replacement or problem.limit_state
        )  # not sooner: a footing has to search for its own
        function: Callable[..., Any] = METHODS[table.method].function
        if observations:
            from sfem.reliability.updating.update import update

            function = partial(update, observations=observations, method=function)
        result: Result = function(limit_state, **arguments, **further)
        return result

    return run


def _replacement(problem: Problem, table: AnalysisTable) -> LimitState | None:
    """What is analysed in place of the problem's own limit state: a surrogate, a general system, or both."""
    found: LimitState | None = None
    if table.surrogate:
        from sfem.surrogates.surrogate import surrogate

        with at_key("surrogate"):
            found = surrogate(problem.limit_state, **table.surrogate.model_dump(exclude_none=True))
    if problem.failure and (table.gives_probability or table.method == "next_sounding"):
        system = with_failure(found or problem.limit_state, problem.failure)
        return system if isinstance(system, System) else found
    return found
