"""Elastic supports: ``K = Σ R' diag(w k) R``, with R the motion along each spring."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats
from sfem.calculus.tape import Array
from sfem.fem.space import Space
from sfem.linalg.operator import Operator
from sfem.models.continuum.boundary import Support

_ALONG = 0.1  # a spring holds an axis if this much of its direction lies along it


class Springs:
    """Those of some supports.

    Attributes
    ----------
    quantities
        Their stiffnesses, each at its points.
    entries
        (2, m) the rows and columns at which they add to K.
    holding
        The (nodes, dofs) unknowns on which they act.
    """

    def __init__(self, space: Space, supports: Mapping[str, Support]) -> None:
        beds = [support.springs for support in supports.values() if support.springs]
        self.quantities = [quantity for bed in beds for quantity, _ in bed.components]
        self._parts, self.holding = [], np.zeros((len(space.mesh.points), space.dofs), dtype=bool)
        entries = [np.empty((2, 0), np.int64)]
        for bed, directions in [(each, ways) for each in beds for _, ways in each.components]:
            motions = space.values_along(bed.place, directions)
            motions.eliminate_zeros()
            self.holding.ravel()[
                space.values_along(
                    bed.place, (np.abs(directions) > _ALONG).astype(float)
                ).nonzero()[1]
            ] = True
            points = np.repeat(np.arange(len(bed.place)), np.diff(motions.indptr))
            own = sparse.csr_array((np.ones(len(points)), points, np.arange(len(points) + 1)))
            first, second = (own @ own.T).nonzero()
            products = motions.data[first] * motions.data[second] * bed.weights[points[first]]
            values = sparse.csr_array(
                (products, points[first], np.arange(len(first) + 1)), (len(first), len(bed.place))
            )
            entries.append(motions.indices[[first, second]].astype(np.int64))
            self._parts.append((Operator(motions), bed.weights, Operator(values)))
        self.entries = np.hstack(entries)

    def values(self, stiffnesses: Sequence[Floats]) -> list[Floats]:
        """The (n, m) values of the entries in a list, which is empty if there is no spring."""
        found = [values(each) for (*_, values), each in zip(self._parts, stiffnesses, strict=True)]
        count = max(map(len, found), default=0)
        return (
            [np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in found])]
            if found
            else []
        )

    def forces(self, stiffnesses: Sequence[Array], vectors: Array, start: Array) -> Array:
        """``start + K x``."""
        pairs = zip(self._parts, stiffnesses, strict=True)
        return sum(
            (
                motion.transposed(motion(vectors) * weights * each)
                for (motion, weights, _), each in pairs
            ),
            start,
        )
