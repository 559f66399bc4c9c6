"""How far a case's Pf is from the true one: its truncation, mesh, surrogate and sampling errors, side by side."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from sfem.basics.errors import AnalysisError, InputError, Interrupted
from sfem.fields.discrete import NonGaussianField
from sfem.fields.random_field import Expansion, RandomField
from sfem.models.collapse.limit_state import CollapseLimitState
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.reliability.design_points.form import form
from sfem.reliability.design_points.sorm import sorm
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import CONVERGED, Cost, SamplingResult
from sfem.reliability.sampling.auto import auto
from sfem.reliability.sampling.importance_sampling import importance_sampling
from sfem.reliability.sampling.run import DEFAULT_COV, check_counts
from sfem.runtime.parallel import stage
from sfem.study.case import CaseLike
from sfem.study.compare import Judge
from sfem.study.effort import Meshed, Subject, default_samples, subject_of, work
from sfem.study.methods import AnalysisTable
from sfem.study.refinement import Halvings, change_ratio, noise, pf_divergence
from sfem.study.sweep import Grid
from sfem.surrogates.surrogate import surrogate

CASE, WHOLE, MESH, METHOD = "case", "not truncated", "mesh", "method"
DIVERGES = "does not converge"
EXPANSIONS: dict[str, Expansion] = {
    "Gaussian expansion": "gaussian",
    "non-Gaussian expansion": "non_gaussian",
}

_MODES = (3, 6, 20, 60, 200)
_MOST_SAMPLES = 20_000
_SAMPLED, _SOLVED = (
    3e-3,
    20.0,
)  # the most work per FE run on a finer mesh that is sampled, and that is solved once
_SOLVED_TWICE = (
    1.0  # and on cells halved twice, which are solved to see whether a response diverges
)
_TIMES = ("once", "twice", "three times", "four times")
_LINEARISED = {"form": form, "sorm": sorm}
_Z = 1.96
_COLLAPSE_COV, _USABLE_COV, _SEARCH_RUNS = 0.1, 0.2, 10_000
_BOUNDS = ("pf_by_upper_bound", "pf_by_lower_bound")
_COLUMNS = (
    "modes",
    "cells",
    "pf",
    "pf_low",
    "pf_high",
    "invalid_samples",
    "error_percent",
    "model_runs",
)


class Error(NamedTuple):
    """One error of the case's Pf: the logarithm of the factor by which it is off, and the study's noise in that."""

    log_factor: float
    noise: float = 0.0
    remark: str = ""

    @property
    def percent(self) -> float:
        """In percent of the better value; negative where the case's Pf is too low."""
        return 100 * math.expm1(self.log_factor)


@dataclass(frozen=True, kw_only=True, repr=False)
class Convergence(Grid):
    """What `convergence` returns: a row for each estimate. ``error_percent`` is the case's error against that row.

    Attributes
    ----------
    errors
        Those of truncation, mesh, surrogate, and sampling or method, that could be measured.
    largest
        The name of the largest. That of a surrogate which the case corrects does not count.
    diverges
        Whether the result fails to settle as the cells are halved.
    """

    errors: dict[str, Error] = field(default_factory=dict)
    largest: str | None = None
    diverges: bool = False
    _expansion: tuple[str, NonGaussianField] | None = None

    @property
    def answered(self) -> bool:
        return bool(self.rows) and bool(self.rows[0]["pf"])


def convergence(
    case: "CaseLike | LimitState",
    *,
    samples: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> Convergence:
    """Estimate Pf with more and fewer modes and on finer meshes, and name the largest of the case's errors.

    Parameters
    ----------
    samples
        For each estimate: by default 1,000 to 20,000, to suit the mesh. The points of the curves get fewer. A
        collapse model is sampled to a cov of 10%.
    case, overrides, seed
        As for `run`; or `case` is the limit state of a model on a mesh. The first sampler among a case's analyses
        gives the surrogate and the sampling error. If it has none, FORM or SORM is set against the sampled Pf.
    """
    check_counts(samples, 0)
    study = _Study(subject_of(case, overrides, seed, "convergence", collapse=True), samples)
    try:
        study.run()
    except KeyboardInterrupt as stop:
        raise Interrupted(study.result(complete=False)) from stop
    return study.result(complete=True)


class _Study:
    """The estimates so far, and the errors that follow from them."""

    def __init__(self, subject: Subject, samples: int | None) -> None:
        self.subject, self.model = subject, subject.model
        self.samples = samples or min(default_samples(self.model), _MOST_SAMPLES)
        self.costly = isinstance(self.model, CollapseLimitState)
        self._target = (
            _COLLAPSE_COV if self.costly and not samples else None
        )  # in place of the samples
        self.rows: list[dict[str, Any]] = []
        self.errors: dict[str, Error] = {}
        self.corrected, self.divergence = False, ""
        self.expansion = _non_gaussian(self.model)
        self._own: SamplingResult | None = None

    def run(self) -> None:
        self._own = self._estimate(
            CASE, "as given", lambda: self.model, cells=self.model.mesh.cell_count
        )
        self._truncation()
        if isinstance(self.model, CollapseLimitState):
            self._sampling_mesh(self.model)
        else:
            self._mesh(self.model)
        if self._own and self._own.pf:
            self._surrogate()
            self._method(self._own)

    def result(self, *, complete: bool) -> Convergence:
        sizes = {
            name: abs(each.log_factor) for name, each in self.errors.items() if each.log_factor
        }
        if self.corrected:
            sizes.pop("surrogate", None)
        largest = "mesh" if self.divergence else max(sizes, key=sizes.__getitem__, default=None)
        return Convergence(
            title=self.subject.title,
            keys=("study", "setting"),
            rows=tuple(self.rows),
            verdict=f"{self.divergence} {_verdict(self.errors, largest)}".strip()
            if complete
            else "",
            errors=self.errors,
            largest=largest,
            diverges=bool(self.divergence),
            _expansion=self.expansion,
        )

    def _truncation(self) -> None:
        """Vary the modes of the fields that the case truncates."""
        fields = [each for each in self.model.random.fields.values() if each.field.modes]
        if not fields:
            remark = "no field is truncated" if self.model.random.fields else "there is no field"
            self.errors["truncation"] = Error(0.0, remark=remark)
            return
        self.rows[0]["modes"] = max(each.field.modes or 0 for each in fields)
        most = 0 if self.costly else min(len(each.quadrature) for each in fields)
        for name, expansion in EXPANSIONS.items():
            for modes in (each for each in _MODES if each < most):
                build = partial(self._truncated, modes, expansion)
                self._estimate(name, f"{modes} modes", build, -(-self.samples // 2), modes=modes)
        self._compare("truncation", self._estimate(WHOLE, "all the variance", self._truncated))

    def _truncated(self, modes: int | None = None, expansion: Expansion = "gaussian") -> Meshed:
        fields = {
            name: RandomField(
                each.marginal,
                each.kernel,
                correlation_of=each.correlation_of,
                modes=modes,
                expansion=expansion,
            )
            for name, each in self.model.given_fields.items()
            if each.modes
        }
        model = self.model.rebuilt(fields=fields)
        if modes == _MODES[1]:
            self.expansion = self.expansion or _non_gaussian(model)
        return model

    def _mesh(self, model: ContinuumLimitState) -> None:
        """Sample on halved cells while that is cheap. A larger mesh is solved once, to see how its margins shift."""
        found, halvings = [self._own], Halvings(model)
        for times in range(1, 5 if model.mesh.dimension == 1 else 3):
            cost, setting = work(model, times), f"cells halved {_TIMES[times - 1]}"
            cells = model.mesh.cell_count * 2 ** (model.mesh.dimension * times)
            if cost <= _SAMPLED / times**2:
                samples = int(min(self.samples, max(round(2 / cost, -3), 1000)))
                found.append(
                    self._estimate(
                        MESH, setting, partial(halvings.model, times), samples, cells=cells
                    )
                )
            elif times == 1 and cost <= _SOLVED:
                found.append(
                    self._estimate(
                        MESH, f"{setting}, from one solve", halvings.shifted, cells=cells
                    )
                )
            elif times == 1:
                self._add(
                    MESH, setting, cells=cells, status="left out: the finer mesh is too large"
                )
        if len(known := [each for each in found if each]) < 2:
            return
        self.divergence = (
            halvings.divergence() if work(model, 2) <= _SOLVED_TWICE else ""
        ) or pf_divergence(known)
        if self.divergence:
            self.rows[-1]["status"] = DIVERGES
        remark = "and still changing" if self.divergence or (change_ratio(known) or 0) > 0.5 else ""
        self._compare("mesh", known[-1], remark)

    def _sampling_mesh(self, model: CollapseLimitState) -> None:
        """Collapse adapts its own meshes, and checks Pf on a finer one. That Pf should not move with their size."""
        cells = 2 * max(model.meshing.cells, model.mesh.cell_count)
        with stage("finer mesh"):
            finer = model.rebuilt(cells=cells)
        found = self._estimate(MESH, "twice the cells", lambda: finer, cells=finer.mesh.cell_count)
        bounds = found and found.pf_mesh_bounds
        self._compare(
            "mesh", found, f"the bounds allow {bounds[0]:.2g} to {bounds[1]:.2g}" if bounds else ""
        )

    def _surrogate(self) -> None:
        table = next(
            (each.surrogate for each in self.subject.analyses.values() if each.surrogate), None
        )
        if table is None:
            self.errors["surrogate"] = Error(0.0, remark="none is used")
            return
        cost, setting, self.corrected = Cost(), f"{table.type}, raw", table.correct
        try:
            with stage("surrogate"):
                options = table.model_dump(exclude_none=True, exclude={"correct"})
                raw = surrogate(self.model, correct=False, **options).pilot_model
                found = Judge(self.subject, self.samples).measured(raw)
        except (InputError, AnalysisError, ZeroDivisionError) as error:
            self._add("surrogate", setting, status=f"failed: {error}")
            return
        self._add(
            "surrogate",
            setting,
            pf=found["pf"],
            error_percent=found["error_percent"],
            model_runs=cost.runs,
        )
        factor = max(1 + found["error_percent"] / 100, 1e-6)
        self.errors["surrogate"] = Error(
            math.log(factor), remark="before its correction" if table.correct else ""
        )

    def _method(self, own: SamplingResult) -> None:
        """The error of the case's first sampler; if it has none, that of its FORM or SORM."""
        tables = {
            name: each for name, each in self.subject.analyses.items() if each.gives_probability
        }
        sampled = {name: each for name, each in tables.items() if each.method not in _LINEARISED}
        if sampled or not tables:
            self._sampling(own, *next(iter(sampled.items()), ("auto", None)))
            return
        cost, method = Cost(), next(iter(tables.values())).method
        with stage(method):
            found = _LINEARISED[method](self.subject.event(), seed=self.subject.seed)
        pf = found.system.pf if found.system else None
        self._add(
            METHOD,
            f"{method.upper()}, all design points",
            pf=pf,
            model_runs=cost.runs,
            status=found.status,
        )
        if pf and own.pf:
            self.errors[METHOD] = error = Error(
                math.log(pf / own.pf), _Z * (own.cov or 0.0), f"of {method.upper()}"
            )
            self.rows[-1]["error_percent"] = error.percent

    def _sampling(self, own: SamplingResult, name: str, table: AnalysisTable | None) -> None:
        """The 95% half-width that an analysis will have, without running it."""
        assert own.pf and own.cov is not None
        cov = (table.target_cov if table else None) or (
            0.0 if table and table.samples else DEFAULT_COV
        )
        if table and table.samples:
            each = (
                (1 - own.pf) / own.pf if table.method == "monte_carlo" else own.cov**2 * own.samples
            )
            cov = max(cov, math.sqrt(each / table.samples))
        self.errors["sampling"] = error = Error(math.log1p(_Z * cov), remark="either way, at 95%")
        self._add("sampling", f"analysis {name}", error_percent=error.percent)

    def _estimate(
        self,
        study: str,
        setting: str,
        build: Callable[[], LimitState],
        samples: int = 0,
        **known: int,
    ) -> SamplingResult | None:
        """Add a row. A variant of the case that cannot be built or sampled says so there."""
        cost = Cost()
        try:
            with stage(f"{study}, {setting}"):
                found = self._sampled(self.subject.event(build()), samples or self.samples)
        except (InputError, AnalysisError) as error:
            self._add(study, setting, **known, status=f"failed: {error}")
            return None
        low, high = found.pf_interval or (None, None)
        figures = {
            "pf": found.pf,
            "pf_low": low,
            "pf_high": high,
            "invalid_samples": found.invalid_samples or None,
        }
        figures |= dict(zip(_BOUNDS, found.pf_mesh_bounds or (), strict=False))
        warnings = " ".join(found.warnings + self.subject.warnings) if study == CASE else ""
        self._add(
            study,
            setting,
            **known,
            **figures,
            model_runs=cost.runs,
            status=found.status,
            warnings=warnings,
        )
        return found

    def _sampled(self, event: LimitState, samples: int) -> SamplingResult:
        """Where many cells can fail a sample takes many runs, so there are fewer samples."""
        seed = self.subject.seed
        if self.costly:
            return auto(
                event, samples=None if self._target else samples, target_cov=self._target, seed=seed
            )
        found = importance_sampling(
            event, samples=samples, max_runs=2 * samples + _SEARCH_RUNS, seed=seed
        )
        return replace(found, status=CONVERGED) if found.cov and found.cov < _USABLE_COV else found

    def _add(self, study: str, setting: str, **known: Any) -> None:
        row = {
            "study": study,
            "setting": setting,
            **dict.fromkeys(_COLUMNS),
            "status": CONVERGED,
            "warnings": "",
        }
        self.rows.append(row | dict.fromkeys(_BOUNDS if self.costly else ()) | known)

    def _compare(self, name: str, better: SamplingResult | None, remark: str = "") -> None:
        """Note the case's error against a better estimate, which is the last that has a row with an answer."""
        if better and better.pf and self._own and self._own.pf_interval:
            own = self._own.pf or self._own.pf_interval[1]
            remark = remark if self._own.pf else "or more: no sample of the case failed"
            self.errors[name] = error = Error(
                math.log(own / better.pf), noise(self._own, better), remark
            )
            next(row for row in reversed(self.rows) if row["pf"])["error_percent"] = error.percent


def _non_gaussian(model: Meshed) -> tuple[str, NonGaussianField] | None:
    return next(
        (
            (name, each)
            for name, each in model.random.fields.items()
            if isinstance(each, NonGaussianField)
        ),
        None,
    )


def sources(errors: dict[str, Error]) -> list[str]:
    """The errors that the case has, whether or not they could be measured."""
    names = "truncation", MESH, "surrogate", METHOD if METHOD in errors else "sampling"
    return [
        name
        for name in names
        if name not in errors or errors[name].log_factor or not errors[name].remark
    ]


def worded(name: str, error: Error | None) -> str:
    """An error's size, as a percentage or as a factor, with any remark."""
    if error is None:
        return "not measured"
    if name == "sampling" or not error.log_factor:
        size = f"{round(error.percent, 1):g}%"
    elif abs(error.log_factor) > math.log(2):
        size = f"{math.exp(abs(error.log_factor)):,.1f} times too {'low' if error.log_factor < 0 else 'high'}"
    else:
        spread = 100 * error.noise * math.exp(error.log_factor)
        size = f"{error.percent:+z.1f}% ± {spread:.1f}%" if spread else f"{error.percent:+z.1f}%"
    return f"{size} ({error.remark})" if error.remark else size


def _verdict(errors: dict[str, Error], largest: str | None) -> str:
    listed = "; ".join(f"{name} {worded(name, errors.get(name))}" for name in sources(errors))
    if largest is None:
        return f"Errors of the case's Pf: {listed}. Too few samples failed to name the largest."
    unsure = largest in errors and abs(errors[largest].log_factor) < errors[largest].noise
    doubt = ", but it is within this study's own noise; use more samples" if unsure else ""
    return f"Errors of the case's Pf: {listed}. The largest is the {largest} error{doubt}."
