"""Kernels, translation fields, Karhunen-Loève expansions, and integrals of fields."""
