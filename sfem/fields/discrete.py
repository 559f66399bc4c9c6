"""A random field at the points of a mesh: standard normals -> its own variables -> physical values."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.calculus.quadrature import Quadrature
from sfem.fields.coarse_to_fine import spread
from sfem.fields.conditioned import ConditionedMap
from sfem.fields.correlation import Correlation, pieces
from sfem.fields.factors import conditional_factor, correlation_error, covariance_factor
from sfem.fields.karhunen_loeve import Modes, karhunen_loeve
from sfem.fields.kriging import ConditionalCovariance, Kriging
from sfem.fields.normal_map import MatrixMap, NormalMap
from sfem.fields.translation import TranslationField, transformed_moments
from sfem.probability.base import Marginal
from sfem.probability.marginals import Normal

_ENOUGH_VARIANCE = 0.95
_ERROR_REPORTED = 0.02
_COARSE_SHARE = 0.1


class Scores(NamedTuple):
    """A field's normal scores at its points: their map, its description, doubts, and the modes or readings if any."""

    normal_map: NormalMap
    method: str
    warnings: tuple[str, ...]
    modes: Modes | None = None
    kriging: Kriging | None = None


class NormalField:
    """The underlying normal field at some points, whole or truncated. Fields that are alike share one.

    Attributes
    ----------
    normal_map, method
        The map from independent standard normals, and its description.
    modes
        The Karhunen-Loève modes, where it is truncated.
    """

    def __init__(self, field: TranslationField, quadrature: Quadrature) -> None:
        self.quadrature = quadrature
        marginal = (
            bound_marginal(field, quadrature) if field.correlation_of == "field" else field.marginal
        )
        correlation = Correlation(field, marginal, quadrature.points, "gaussian")
        warnings = list(_not_definite(correlation)) if field.correlation_of == "field" else []
        self.normal_map: NormalMap
        self.modes: Modes | None = None
        if field.gaussian_modes:
            self.modes = karhunen_loeve(correlation, quadrature, field.gaussian_modes)
            self.normal_map = MatrixMap(self.modes.scaled(), "Karhunen-Loève expansion")
            self.method = f"{self.normal_map.dimension} Karhunen-Loève modes of the normal field"
            warnings += self.modes.warnings
        else:
            self.normal_map = covariance_factor(correlation)
            error = correlation_error(self.normal_map, correlation)
            self.method, doubts = _untruncated(self.normal_map, error)
            warnings += doubts
        self.warnings = tuple(warnings)

    def at(self, quadrature: Quadrature) -> Scores:
        """The scores at some of its points."""
        normal_map = self.normal_map
        if quadrature != self.quadrature:
            normal_map = normal_map.at(
                quadrature.shared_with(self.quadrature)[1], len(self.quadrature)
            )
        return Scores(normal_map, self.method, self.warnings, self.modes)


def conditioned_scores(
    kriging: Kriging, quadratures: Mapping[str, Quadrature]
) -> dict[str, Scores]:
    """The scores of fields that readings tell of. They share their variables: one for each point, field by field."""
    covariance = ConditionalCovariance(
        kriging, {name: quadratures[name].points for name in kriging.names}
    )
    factor, error = conditional_factor(covariance)
    joint, start, scores = ConditionedMap(factor, covariance.update), 0, {}
    method, doubts = _untruncated(joint, error)
    method = f"conditioned on {kriging}; {method}"
    for name in kriging.names:
        points = quadratures[name].points
        own = (
            joint.at(start + np.arange(len(points)), len(covariance))
            if len(kriging.names) > 1
            else joint
        )
        scores[name] = Scores(
            own, method, (*doubts, *kriging.warnings(name, points)), kriging=kriging
        )
        start += len(points)
    return scores


class DiscreteField:
    """A field that is the transform of its normal field; its own variables y are that field's standard normals.

    Attributes
    ----------
    marginal, mean
        The distribution at the points, without any readings, and the field's (p,) mean with them.
    dimension, reduced_dimension
        The numbers of standard normals, and of variables y.
    eigenvalues, modes
        Where the field is truncated: (M,) eigenvalues, and (M, p) modes that are orthonormal under the weights. They
        belong to the normal field of unit variance, or in a non-Gaussian expansion to the field's own covariance.
    variance_captured
        The sum of those eigenvalues over the sum of all.
    method
        The discretisation, in words.
    """

    def __init__(self, field: TranslationField, quadrature: Quadrature, normal: Scores) -> None:
        self.field, self.quadrature, self.marginal = (
            field,
            quadrature,
            bound_marginal(field, quadrature),
        )
        self.normal_map, self.method, self.kriging, self._normal = (
            normal.normal_map,
            normal.method,
            normal.kriging,
            normal,
        )
        self.mean: Floats = np.broadcast_to(self.marginal.mean, len(quadrature))
        if self.kriging:
            self.mean = transformed_moments(
                self.marginal, self.normal_map.offset, self.normal_map.variance
            )[0]
        self.dimension = self.reduced_dimension = self.normal_map.dimension
        self._expansion = normal.modes

    @property
    def eigenvalues(self) -> Floats | None:
        return self._expansion.eigenvalues if self._expansion else None

    @property
    def modes(self) -> Floats | None:
        return self._expansion.shapes if self._expansion else None

    @property
    def variance_captured(self) -> float:
        return self._expansion.variance_captured if self._expansion else 1.0

    @property
    def basis(self) -> Floats | None:
        """The (M, p) matrix in ``values = mean + y @ basis``, where a truncated field is affine in y."""
        is_affine = self._expansion and isinstance(self.marginal, Normal)
        return (
            self._expansion.scaled() * self.marginal.std if self._expansion and is_affine else None
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the discretisation, each to follow "Field NAME: "."""
        found = [
            *self._lost_variance(),
            *self._normal.warnings,
            *(self._expansion.warnings if self._expansion else ()),
        ]
        return tuple(dict.fromkeys(found))

    def reduced(self, normals: Floats) -> Floats:
        """The variables y at (n, dimension) standard normals."""
        return normals

    def values_at(self, y: Floats) -> Floats:
        """The (n, p) physical values."""
        return self.marginal.from_normal_in_bulk(self.normal_map(y))

    def pullback(self, normals: Floats, derivatives: Floats) -> Floats:
        """Gradients in the standard normals from (n, p) derivatives by the physical values."""
        return self.normal_map.pullback(
            normals, derivatives * self.marginal.slope(self.normal_map(normals))
        )

    def scores(self, normals: Floats) -> Floats:
        """The (n, p) normal scores; for a non-Gaussian expansion, the standardised values."""
        return self.normal_map(normals)

    def _lost_variance(self) -> Iterator[str]:
        kept, which = self._lossiest_truncation()
        if kept < _ENOUGH_VARIANCE:
            yield (
                f"{which} keeps {kept:.0%} of the variance, which can make Pf far too low, above all for a "
                "local response such as a stress; leave out 'modes' to keep all of it"
            )

    def _lossiest_truncation(self) -> tuple[float, str]:
        return self.variance_captured, "the truncation"


class NonGaussianField(DiscreteField):
    """The expansion of the transformed field: ``mean + y @ basis``.

    The variables y are the projections, on the field's own modes, of the transform of the truncated normal field less
    that transform's mean. They are neither normal nor independent, and those that the normal modes barely drive have a
    variance far below one.
    """

    def __init__(self, field: TranslationField, quadrature: Quadrature, normal: Scores) -> None:
        super().__init__(field, quadrature, normal)
        assert field.modes and normal.modes
        correlation = Correlation(field, self.marginal, quadrature.points, "field")
        self._expansion = expansion = karhunen_loeve(
            correlation, quadrature, field.modes, self.marginal.std
        )
        self.reduced_dimension = len(expansion.eigenvalues)
        self.method = (
            f"{self.reduced_dimension} Karhunen-Loève modes of the field, driven by {normal.method}"
        )
        self._basis = expansion.scaled()
        self._projection = (expansion.shapes * quadrature.weights).T / np.sqrt(
            expansion.eigenvalues
        )
        variance = normal.modes.eigenvalues @ normal.modes.shapes**2
        self._centre = transformed_moments(self.marginal, 0.0, variance)[0] @ self._projection

    @property
    def basis(self) -> Floats:
        return self._basis

    def reduced(self, normals: Floats) -> Floats:
        y = np.empty((len(normals), self.reduced_dimension))
        with np.errstate(invalid="ignore", over="ignore"):
            for part in pieces(
                len(normals), len(self.quadrature), max(1 << 15, 32 * len(self.quadrature))
            ):
                y[part] = super().values_at(normals[part]) @ self._projection
        return y - self._centre

    def values_at(self, y: Floats) -> Floats:
        return self.mean + y @ self._basis

    def pullback(self, normals: Floats, derivatives: Floats) -> Floats:
        return super().pullback(normals, derivatives @ self._basis.T @ self._projection.T)

    def scores(self, normals: Floats) -> Floats:
        return self.reduced(normals) @ self._basis / self.marginal.std

    def _lossiest_truncation(self) -> tuple[float, str]:
        assert self._normal.modes
        of_normal = (
            self._normal.modes.variance_captured,
            "the truncation of its normal field ('gaussian_modes')",
        )
        return min(super()._lossiest_truncation(), of_normal)


def bound_marginal(field: TranslationField, quadrature: Quadrature) -> Marginal:
    """The field's distribution at the points."""
    marginal = field.marginal.at(quadrature.coordinates)
    if any(
        np.shape(each) not in ((), (1,), (len(quadrature),))
        for each in (marginal.mean, marginal.std)
    ):
        raise InputError(
            f"a parameter given as an array needs one value for each of the {len(quadrature):,} points"
        )
    return marginal


def field_mean(field: TranslationField, quadrature: Quadrature) -> Floats:
    """The field's (p,) mean, given its own readings, without the cost of a factor."""
    marginal = bound_marginal(field, quadrature)
    if not field.data:
        return np.broadcast_to(marginal.mean, len(quadrature))
    update = Kriging({"field": field}, list(quadrature.coordinates)).update(
        "field", quadrature.points
    )
    return transformed_moments(marginal, update.mean, update.variance())[0]


def _untruncated(normal_map: NormalMap, error: float) -> tuple[str, list[str]]:
    """The description of a whole field's map, and any doubt."""
    accuracy = f", correlation right to {error:.1g}" if error > 1e-5 else ""
    doubts = (
        [f"its correlation is met only to within {error:.2g} on this mesh"]
        if error > _ERROR_REPORTED
        else []
    )
    return (
        f"not truncated ({normal_map.method}, {normal_map.dimension:,} variables{accuracy})",
        doubts,
    )


def _not_definite(correlation: Correlation) -> Iterator[str]:
    values = np.linalg.eigvalsh(correlation.subset(spread(400, len(correlation))).dense())
    if (share := -values[values < 0].sum() / len(values)) > 1e-5:
        yield (
            "no normal field gives exactly this correlation after the transform (the matrix is not positive definite), "
            f"so its negative part, about {share:.2%} of the variance, is left out; "
            "correlation_of = 'gaussian' is exact"
        )


def coarse_cells(field: TranslationField, quadrature: Quadrature) -> Iterator[str]:
    """A doubt, to follow "Field NAME: ", if the cells are too long for the field."""
    kernel, axes = field.kernel, np.eye(quadrature.points.shape[1])
    if (
        field.data and len(axes) == 3 and len(kernel.length) == 2
    ):  # the lengths in plan and in height
        axes = np.eye(2)[[0, 0, 1]]
    per_length = np.linalg.norm(kernel.scaled(axes), axis=1)
    ratios = (quadrature.spans * per_length).max(axis=1) / kernel.fluctuation_per_length
    if (share := np.average(ratios > 0.5 + 1e-9, weights=quadrature.weights)) > _COARSE_SHARE:
        yield (
            f"the elements are coarse for its correlation length: over {share:.0%} of its region they are longer "
            f"than half the scale of fluctuation (up to {ratios.max():.2g} times the whole), so Pf depends on the "
            "mesh; refine it"
        )
