"""HDF5 files, which need the optional h5py."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sfem.basics.errors import InputError
from sfem.mesh.capacity import require_readable
from sfem.mesh.formats.raw import cut_off, damaged

SIGNATURE = b"\x89HDF\r\n\x1a\n"
NEEDS_H5PY = "this format needs h5py: pip install 'sfem[hdf5]'"


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open an HDF5 file. Whatever h5py fails to find or read in it becomes an `InputError`."""
    try:
        import h5py
    except ImportError:
        raise InputError(NEEDS_H5PY) from None
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        where = f"in the HDF5 data of '{path.name}'"
        raise (cut_off(where) if "truncated" in str(error) else damaged(where)) from None


def is_truncated(data: bytes) -> bool:
    """True if an HDF5 file is shorter than its superblock says.

    This assumes the usual addresses of 8 bytes.
    """
    if not data.startswith(SIGNATURE):
        return False
    # The offset of the end-of-file address depends on the superblock's version.
    at = {b"\0": 40, b"\1": 44}.get(data[8:9], 28)
    return len(data) < max(int.from_bytes(data[at : at + 8], "little"), at + 8)


def loaded(dataset: Any, slab: tuple[slice, ...] = ()) -> np.ndarray:
    """Load a dataset or a hyperslab of it, after checking that it fits in memory.

    It may be far larger than its compressed file.
    """
    counts = [len(range(size)[part]) for size, part in zip(dataset.shape, slab, strict=False)]
    require_readable(dataset.dtype.itemsize * math.prod([*counts, *dataset.shape[len(slab) :]]))
    return np.asarray(dataset[slab])
