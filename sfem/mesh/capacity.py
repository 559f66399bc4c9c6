"""The largest files and meshes that sfem takes."""

from sfem.basics.errors import InputError
from sfem.runtime.memory import require_memory

MAX_FILE_BYTES = 4_000_000_000
MAX_CELLS = 20_000_000
MAX_GENERATED_CELLS = 1_000_000
MAX_INCLUDED_FILES = 1_000
_BYTES_PER_ENTRY = 120
_MODEL_BYTES_PER_ENTRY = 500  # the least that a model takes, before its fields and factors
_BYTES_PER_FILE_BYTE = 12


def require_readable(size: int) -> None:
    """Raise `InputError` unless files of so many bytes between them can be read."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"the mesh takes {size / 1e6:,.0f} MB; the limit is {MAX_FILE_BYTES / 1e6:,.0f} MB"
        )
    require_memory(_BYTES_PER_FILE_BYTE * size, f"reading a mesh of {size / 1e6:,.0f} MB")


def require_room(cells: int, entries: int, *, with_model: bool = False) -> None:
    """Raise `InputError` unless a mesh of so many cells, which list so many nodes between them, can be set up."""
    if cells > MAX_CELLS:
        raise InputError(f"the mesh has {cells:,} elements; the limit is {MAX_CELLS:,}")
    size, what = (_MODEL_BYTES_PER_ENTRY, "model") if with_model else (_BYTES_PER_ENTRY, "mesh")
    require_memory(size * entries, f"a {what} of {cells:,} elements")


def require_generable(cells: float) -> None:
    """Raise `InputError` unless a section of about so many cells can be meshed."""
    if cells > MAX_GENERATED_CELLS:
        raise InputError(
            f"the section would have over {MAX_GENERATED_CELLS:,} elements, which is the limit; raise its sizes"
        )
