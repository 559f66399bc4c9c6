"""The files that each run of a program finds in its folder."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from numpy.typing import ArrayLike

from sfem.basics.errors import InputError, in_file
from sfem.basics.files import code_page, decode, read_bytes
from sfem.models.command.template import DoesNotFit, Names, Template

MAX_BYTES = 1_000_000_000
"""The largest file that a run may read or write."""

_TEMPLATE_SUFFIX = ".template"
_OPTION = re.compile(r"(-[\w-]+=|\w+=)(.+)")


class _TemplateFile(NamedTuple):
    template: Template
    text: str
    encoding: str
    executable: bool


class _CopiedFile(NamedTuple):
    content: bytes
    executable: bool


class RunInputs:
    """Templates and copied files, held in memory under their paths in a run's folder.

    Parameters
    ----------
    home
        The folder from which the user's relative paths count.
    outputs
        The files that a run must write itself, and that no input may therefore replace.
    """

    def __init__(self, home: Path, outputs: Collection[str]) -> None:
        self._home = home
        self._outputs = outputs
        self._templates: dict[str, _TemplateFile] = {}
        self._copies: dict[str, _CopiedFile] = {}
        # The name of a template in a run's folder, by the user's path to it.
        self._template_at: dict[Path, str] = {}
        # The same, by any further path in a run's folder at which an argument expects it.
        self._aliases: dict[str, str] = {}

    @property
    def paths(self) -> list[str]:
        """The path of each file in a run's folder."""
        return [*self._templates, *self._aliases, *self._copies]

    @property
    def templates(self) -> list[Template]:
        """The templates, in the order in which they were added."""
        return [file.template for file in self._templates.values()]

    def contents(self) -> Iterator[bytes]:
        """Yield the contents of all the files, for a hash."""
        for template_file in self._templates.values():
            yield template_file.text.encode()
        for name, copy in self._copies.items():
            yield name.encode() + copy.content

    def add_template(self, given: str | os.PathLike[str], names: Names) -> None:
        """Add a file that is filled in for each sample."""
        path = self._home / given
        text, encoding = _template_text(path)
        with in_file(path):
            name = self._checked_name(path.name.removesuffix(_TEMPLATE_SUFFIX))
            template = Template(text, *names)
        self._templates[name] = _TemplateFile(template, text, encoding, os.access(path, os.X_OK))
        self._template_at[path.resolve()] = name
        self._template_at[path.with_name(name).resolve()] = name

    def add_copy(self, given: str | os.PathLike[str]) -> None:
        """Add a file or a folder that is copied as it is, under its own name."""
        path = self._home / given
        if path.name == "..":
            path = path.resolve()
        files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
        for file in files:
            name = self._checked_name(file.relative_to(path.parent).as_posix())
            self._copies[name] = _copy_of(file)

    def add_argument(self, word: str) -> str:
        """Provide the file that an argument names, if any, and return the argument for a run.

        An argument that names a template, by whatever path, leads to the filled file. Another file
        inside `home` is copied, so that a run cannot change the user's own. The argument is
        returned unchanged, unless it reaches a template by an absolute path or through ``..``. That
        path is replaced by the template's name in the run's folder.
        """
        option = _OPTION.fullmatch(word)
        if option and self.template_named(option[2]):
            return option[1] + self.add_argument(option[2])
        path = Path(word)
        name = path.as_posix()
        inside = not path.anchor and ".." not in path.parts
        if inside and (name in self._templates or name in self._outputs):
            return word
        template = self.template_named(word)
        if template and not inside:
            return template
        if template:
            self._copies.pop(name, None)
            self._aliases[name] = template
        elif inside and name not in self._copies and os.path.isfile(self._home / word):  # noqa: PTH113
            self._copies[name] = _copy_of(self._home / word)
        return word

    def template_named(self, word: str) -> str | None:
        """Return the name in a run's folder of the template at the user's path `word`, or None."""
        try:
            return self._template_at.get((self._home / word).resolve())
        except (OSError, RuntimeError):  # the word is no possible path
            return None

    def filled(self, values: Mapping[str, ArrayLike], cells: int) -> dict[str, str]:
        """Return the text of each template for one sample, by its path in a run's folder.

        `cells` is the number of cells. Raises `DoesNotFit`.
        """
        texts = {}
        for name, file in self._templates.items():
            try:
                texts[name] = file.template.filled(values, cells)
            except DoesNotFit as fault:
                raise DoesNotFit(f"{name}, {fault}") from None
        return texts | {alias: texts[name] for alias, name in self._aliases.items()}

    def write(self, folder: Path, texts: Mapping[str, str]) -> None:
        """Write the copies, and the `texts` that `filled` gave, into a run's folder."""
        for name in self.paths:
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if name in texts:
                file = self._templates[self._aliases.get(name, name)]
                path.write_text(texts[name], file.encoding)
                executable = file.executable
            else:
                content, executable = self._copies[name]
                path.write_bytes(content)
            if executable:
                path.chmod(0o755)

    def _checked_name(self, name: str) -> str:
        """Return `name`, if it lies inside a run's folder and no other file has it."""
        parts = PurePosixPath(name).parts
        if not parts or ".." in parts:
            raise InputError(f"'{name}' is not a valid name for a file in a run's folder")
        if name in self._templates or name in self._copies:
            raise InputError(f"two files would be called '{name}' in a run's folder")
        if name in self._outputs:
            raise InputError(
                f"'{name}' is an output too, so a run that wrote nothing would not be noticed"
            )
        return name


def _copy_of(path: Path) -> _CopiedFile:
    """Read a file into memory."""
    return _CopiedFile(read_bytes(path, MAX_BYTES), os.access(path, os.X_OK))


def _template_text(path: Path) -> tuple[str, str]:
    """Return a template's text, and the encoding in which to write it.

    That is the file's own code page if it has one, or else UTF-8 with no byte order mark.
    """
    data = read_bytes(path, MAX_BYTES)
    encoding = code_page(data)
    if encoding:
        return re.sub(r"\r\n?", "\n", data.decode(encoding)), encoding
    return decode(data), "utf-8"
