"""A sparse matrix applied to every sample of a batch."""

from scipy import sparse

from sfem.arrays import Floats


class Operator:
    """Maps (n, columns) to (n, rows)."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csr_array(matrix)

    def __call__(self, batch: Floats) -> Floats:
        return (self.matrix @ batch.T).T
