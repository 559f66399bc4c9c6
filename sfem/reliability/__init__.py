"""Reliability methods, which know a model only as a `LimitState`."""
