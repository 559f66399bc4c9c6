"""Batched solvers: one mesh, many samples of its coefficients."""
