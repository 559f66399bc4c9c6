"""Expressions, their fused evaluation, reverse-mode differentiation, and quadrature rules."""
