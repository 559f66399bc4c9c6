"""The largest files and meshes that sfem takes."""

from sfem.basics.errors import InputError
from sfem.runtime.memory import require_memory

MAX_FILE_BYTES = 4_000_000_000
MAX_CELLS = 20_000_000
MAX_GENERATED_CELLS = 1_000_000
MAX_INCLUDED_FILES = 1_000
# An entry is one node number in the connectivity table.
_BYTES_PER_ENTRY = 120
_MODEL_BYTES_PER_ENTRY = 500  # the least that a model takes, before its fields and factors
_BYTES_PER_FILE_BYTE = 12


def require_readable(size: int) -> None:
    """Raise `InputError` if files of `size` bytes in all exceed the limit or the free memory."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"the mesh takes {size / 1e6:,.0f} MB; the limit is {MAX_FILE_BYTES / 1e6:,.0f} MB"
        )
    require_memory(_BYTES_PER_FILE_BYTE * size, f"reading a mesh of {size / 1e6:,.0f} MB")


def require_room(cells: int, entries: int, *, with_model: bool = False) -> None:
    """Raise `InputError` if a mesh exceeds the limit on cells or the free memory.

    `entries` is the size of its connectivity table. `with_model` counts the least memory of a model
    on the mesh too.
    """
    if cells > MAX_CELLS:
        raise InputError(f"the mesh has {cells:,} elements; the limit is {MAX_CELLS:,}")
    size, what = (_MODEL_BYTES_PER_ENTRY, "model") if with_model else (_BYTES_PER_ENTRY, "mesh")
    require_memory(size * entries, f"a {what} of {cells:,} elements")


def require_generable(cells: float) -> None:
    """Raise `InputError` if a section would need more `cells` than the generator's limit."""
    if cells > MAX_GENERATED_CELLS:
        raise InputError(
            f"the section would have over {MAX_GENERATED_CELLS:,} elements, which is the limit; "
            "raise its sizes"
        )
