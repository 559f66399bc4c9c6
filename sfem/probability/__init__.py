"""Marginal distributions, the Nataf model, and the map from standard normal space."""
