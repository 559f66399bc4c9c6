"""Files that a mesh file refers to."""

import re
from collections.abc import Callable
from pathlib import Path

from sfem.basics.errors import InputError
from sfem.basics.files import decode, read_bytes
from sfem.mesh.capacity import MAX_FILE_BYTES, MAX_INCLUDED_FILES, require_readable

_DEEPEST = 50


def beside(parent: Path, name: str) -> Path:
    """Find the file that the file `parent` refers to as `name`.

    The name may be spelt as on Windows: with backslashes, and in any letter case.
    """
    path = parent.parent
    try:
        for part in Path(name.strip().strip("\"'").replace("\\", "/")).parts:
            alike = [] if (path / part).exists() or not path.is_dir() else sorted(path.iterdir())
            path = next(
                (entry for entry in alike if entry.name.casefold() == part.casefold()), path / part
            )
        if path.is_file():
            return path
    except (OSError, ValueError):
        pass
    raise InputError(f"it needs the file '{name.strip()[:200]}', which is not there")


class Includes:
    """Replaces the statements that include files with the text of those files.

    Parameters
    ----------
    statement
        Matches what is to be replaced; its group ``name`` is the file.
    prepare
        Applied to the text of each file first.
    """

    def __init__(self, statement: re.Pattern[str], prepare: Callable[[str], str] = str) -> None:
        self._statement = statement
        self._prepare = prepare
        self._size = 0
        self.files: list[Path] = []

    def expanded(self, text: str, *chain: Path) -> str:
        """Return the `text` of a file with its includes expanded.

        That file is the last of the `chain`, in which each file includes the next.
        """
        return self._statement.sub(
            lambda found: self._included(found["name"], chain), self._prepare(text)
        )

    def _included(self, name: str, chain: tuple[Path, ...]) -> str:
        """Return the expanded text of an included file.

        It is sought beside the file that includes it, and then beside the main file.
        """
        name = re.sub(r"\s*\n\s*", "", name)
        try:
            path = beside(chain[-1], name)
        except InputError:
            path = beside(chain[0], name)
        if any(path.samefile(parent) for parent in chain):
            raise InputError(f"'{path.name}' includes itself")
        self.files.append(path)
        if len(self.files) > MAX_INCLUDED_FILES or len(chain) > _DEEPEST:
            raise InputError(
                f"it includes too many files; the limit is {MAX_INCLUDED_FILES:,}, {_DEEPEST} deep"
            )
        self._size += path.stat().st_size
        require_readable(self._size)
        return self.expanded(decode(read_bytes(path, MAX_FILE_BYTES)), *chain, path) + "\n"
