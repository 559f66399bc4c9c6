"""Random numbers that depend on the seed alone, and not on how the work is cut into batches."""

from enum import IntEnum

import numpy as np

from sfem.basics.arrays import Floats

_BLOCK = 2**15  # numbers drawn from one generator


class Stream(IntEnum):
    """The independent streams of one seed."""

    SAMPLE = 0
    KEEP = 1
    PROBE = 2
    EXPLORE = 3
    PILOT = 4
    BATCH = 5
    FOUNDER = 6
    FAMILY = 7
    WIDE = 8
    PILOT_BATCH = 100
    BENDS = 101
    STARTS = 102


def generator(seed: int, *path: int) -> np.random.Generator:
    """The random generator for a seed and a `path` of integers that names an independent stream."""
    return np.random.Generator(
        np.random.SFC64(np.random.SeedSequence(seed, spawn_key=tuple(map(int, path))))
    )


def normals(seed: int, start: int, count: int, width: int, stream: int = Stream.SAMPLE) -> Floats:
    """Draw rows `start` to ``start + count`` of an endless table of standard normals.

    The table has `width` columns, and is cut into blocks of rows that each have their own
    generator.
    """
    table = np.empty((count, width))
    rows = max(_BLOCK // max(width, 1), 1)
    for block in range(start // rows, -(-(start + count) // rows)):
        rng = generator(seed, stream, block)
        first = block * rows - start
        rng.standard_normal(max(-first, 0) * width)  # skip the block's rows before `start`
        rng.standard_normal(out=table[max(first, 0) : first + rows])
    return table
