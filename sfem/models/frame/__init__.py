"""Plane frames with rigid-softening hinges."""
