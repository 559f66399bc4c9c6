"""Marginals, the Nataf relation, and the map from standard normal space."""
