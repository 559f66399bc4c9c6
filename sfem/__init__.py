"""Stochastic finite elements and structural reliability."""
