"""The results of methods that a script called, with their model described as a case's would be."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from sfem.basics.arguments import briefly
from sfem.basics.errors import InputError
from sfem.reliability.limit_state import LimitState, Wrapper, problem_of
from sfem.reliability.results import ProbabilityResult, Result, limit_state_of
from sfem.report.inputs import as_text, label_of, variable_text
from sfem.report.summary import observed
from sfem.study.results import FieldResult, Results
from sfem.study.run import versions

_DIMENSION = "Random variables"


def as_results(given: Any) -> Results:
    """One result, or several of one model and one event, in a list or by name."""
    listed = (
        list(given.values())
        if isinstance(given, Mapping)
        else given
        if isinstance(given, list | tuple)
        else [given]
    )
    if not listed or not all(isinstance(each, Result) for each in listed):
        raise InputError(
            f"must be the result of a method or of sfem.run, not {briefly(given)}. A study has save() and sfem.plot",
            "results",
        )
    names = [each.method for each in listed]
    names = [
        f"{name} {number}" if names.count(name) > 1 else name
        for number, name in enumerate(names, 1)
    ]
    analyses = dict(
        zip(map(str, given) if isinstance(given, Mapping) else names, listed, strict=True)
    )
    results = Results(analyses=analyses, fields={}, model={}, case={}, seed=0, versions=versions())
    known = [name for name, each in analyses.items() if limit_state_of(each) is not None]
    if not known:
        return results
    first = min(known, key=lambda name: not isinstance(analyses[name], ProbabilityResult))
    limit_state = limit_state_of(analyses[first])
    model = _described(limit_state)
    for name in known:
        if what := _difference(analyses[first], model, analyses[name]):
            cause = f"'{first}' and '{name}' belong to different models: they differ in {what}"
            raise InputError(f"{cause}. Write a report for each", "results")
    if (problem := problem_of(limit_state)) is None:
        return replace(results, model=model, warnings=limit_state.warnings)
    kept = {
        name: FieldResult(variance_captured=each.variance_captured, eigenvalues=each.eigenvalues)
        for name, each in problem.fields.items()
    }
    return replace(
        results,
        model=model,
        fields=kept,
        warnings=problem.warnings,
        mesh_hash=problem.mesh_hash,
        _problem=problem,
    )


def _difference(first: Result, model: dict[str, str], other: Result) -> str | None:
    """What keeps `other` out of a report on `model`. Two discretisations of one model may stand side by side."""
    of_failure = isinstance(other, ProbabilityResult)
    if of_failure and observed(first) != observed(other):
        return "their observations"
    if limit_state_of(other) is limit_state_of(first):
        return None
    own = _described(limit_state_of(other))
    for label in model | own:
        if (
            model.get(label) != own.get(label)
            and label != _DIMENSION
            and (of_failure or label != "Failure")
        ):
            return "what is counted as failure" if label == "Failure" else f"'{label}'"
    return (
        "their functions"
        if _function(limit_state_of(first)) != _function(limit_state_of(other))
        else None
    )


def _function(limit_state: LimitState) -> Any:
    """The user's own function, which no description covers."""
    while isinstance(limit_state, Wrapper):
        limit_state = limit_state.model
    return getattr(limit_state, "_function", None)


def _described(limit_state: LimitState) -> dict[str, str]:
    problem, variables = problem_of(limit_state), limit_state.random_variables
    failure = getattr(limit_state, "failure", None) or "the model's margin g is zero or less"
    model = problem.description() if problem else {"Failure": failure}
    model.setdefault(_DIMENSION, f"{limit_state.dimension:,}")
    given = problem.arguments() if problem else {}
    discretised = getattr(problem or limit_state, "fields", {})
    random_fields = {
        name: each.field for name, each in discretised.items() if hasattr(each, "field")
    }
    random_fields |= given.pop("fields", {})
    names = {id(each): name for name, each in (random_fields | given.pop("variables", {})).items()}
    correlations = variables.correlations | given.pop("correlations", {})
    for section, parts in given.items():
        entries = {label_of(section): parts}
        if isinstance(parts, Mapping) and all(map(is_dataclass, parts.values())):
            entries = {
                f"{label_of(section).removesuffix('s')} {name}": each
                for name, each in parts.items()
            }
        for label, part in entries.items():
            model[label] = "; ".join(
                filter(None, (as_text(_plain(part, names)), model.pop(label, "")))
            )
    for name, field in random_fields.items():
        understood = model.pop(f"Field {name}", "").partition("; ")[2]
        model[f"Field {name}"] = "; ".join(
            filter(None, (str(field.marginal), field.kernel.formula, understood))
        )
    for name, marginal in variables.marginals.items():
        model.pop(f"Variable {name}", None)
        model[f"Variable {name}"] = "; ".join(
            filter(None, (str(marginal), variable_text(marginal)))
        )
    return model | {
        f"Correlation of {a} and {b}": f"{value:g}" for (a, b), value in correlations.items()
    }


def _plain(value: Any, names: dict[int, str]) -> Any:
    """A part of a model as a case would give it, with its random inputs by name."""
    if id(value) in names:
        return names[id(value)]
    if is_dataclass(value):
        value = {
            each.name: getattr(value, each.name)
            for each in fields(value)
            if each.init and each.repr
        }
    if isinstance(value, Mapping):
        plain = {
            key: _plain(each, names)
            for key, each in value.items()
            if each is not None and each is not False
        }
        return {key: each for key, each in plain.items() if each != []}
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return [_plain(each, names) for each in value]
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else str(value)
