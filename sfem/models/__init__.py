"""The models, each of which yields a `LimitState`."""
