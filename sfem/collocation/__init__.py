"""Nested rules, Smolyak grids, partitions and adaptivity, for any function on a box."""
