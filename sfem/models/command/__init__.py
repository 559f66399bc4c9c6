"""An outside program as a limit state: fill in its input, run it, and read its output."""
