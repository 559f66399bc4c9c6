"""Batched sparse linear algebra: one sparsity pattern, and many samples of its values."""
