"""Finite elements: cell matrices from scikit-fem, batched solvers, responses and adjoints."""
