"""One run of a program: from a sample's values, through its folder, to the responses."""

import hashlib
import os
import re
import shutil
import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from sfem.basics.errors import AnalysisError, InputError, at_key
from sfem.basics.files import printable, read_text, typed_path
from sfem.models.command.inputs import MAX_BYTES, RunInputs
from sfem.models.command.messages import error_pattern, final_output, likely_error, reported_error
from sfem.models.command.output import STDERR, STDOUT, Output, Unreadable
from sfem.models.command.processes import Launcher, was_stopped
from sfem.models.command.template import DoesNotFit, Names, Template
from sfem.models.command.workspace import Workspace

PathLike: TypeAlias = str | os.PathLike[str]

_NOT_FOUND = 127  # the exit code of a shell, or of env, that cannot find a program


class Outcome(NamedTuple):
    """The responses of a run, or else the `fault` that left it without any.

    `doubt` quotes a line of output that looks like an error, from a run that counted as a success.
    """

    responses: dict[str, float]
    fault: str | None = None
    doubt: str | None = None


class _NotStarted(Exception):
    """The program could not be started."""


class Program:
    """A program with all its input in memory, so that a cluster's workers need no user's files.

    Paths are relative to `home`. See `Command` for the other arguments.

    Attributes
    ----------
    names
        The names that its templates and arguments use.
    hash
        A hash of everything that a run depends on, except the sample.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        templates: Sequence[PathLike],
        files: Sequence[PathLike],
        outputs: Mapping[str, Output],
        *,
        stdin: str | None,
        timeout: float | None,
        error_text: str | Sequence[str] | None,
        home: Path,
        names: Names,
    ) -> None:
        with at_key("command"):
            self.words = checked_command(command)
        self.outputs = dict(outputs)
        self.timeout = timeout
        self._stdin = stdin
        if timeout is not None and not (isinstance(timeout, int | float) and timeout > 0):
            raise InputError(f"must be a positive number of seconds, not {timeout!r}", "timeout")
        self._error_pattern = error_pattern(error_text)

        written = {STDOUT, STDERR, *(str(output.path) for output in self.outputs.values())}
        self._inputs = RunInputs(home, written)
        for path in templates:
            self._inputs.add_template(path, names)
        with at_key("files"):
            for path in files:
                self._inputs.add_copy(path)
            arguments = [self._inputs.add_argument(word) for word in self.words[1:]]
        if stdin is not None and stdin not in self.inputs:
            raise InputError(
                f"must be one of the templates or files: {', '.join(self.inputs) or 'none'}",
                "stdin",
            )
        self._arguments = [_argument_template(word, names) for word in arguments]
        self._executable = _locate_program(self.words[0], home)
        # The program may itself be a template, and then the filled one is run.
        self._script = (
            self._inputs.template_named(self._executable)
            if Path(self._executable).is_absolute()
            else None
        )

        self.hash = self._digest(home)
        used = (*self._arguments, *self._inputs.templates)
        self.names = frozenset(name for template in used for name in template.names)

    @property
    def inputs(self) -> list[str]:
        """The files that a run finds in its folder."""
        return self._inputs.paths

    def run(
        self, values: Mapping[str, ArrayLike], cells: int, workspace: Workspace, launcher: Launcher
    ) -> Outcome:
        """Run one sample, unless the workspace has a record of its outcome.

        The run's folder is kept only if the run fails. `cells` is the number of cells, over which
        the templates repeat.
        """
        try:
            arguments = self._filled_arguments(values, cells)
            texts = self._inputs.filled(values, cells)
        except DoesNotFit as fault:
            return Outcome({}, str(fault))
        key = hashlib.sha256(repr((self.hash, arguments, texts)).encode()).hexdigest()[:32]
        known = workspace.recall(key)
        if known:
            return Outcome(known["responses"], known["fault"], known["doubt"])
        folder: Path | None = None
        try:
            folder = workspace.new_run()
            self._inputs.write(folder, texts)
            try:
                code = self._launch(arguments, folder, launcher)
            except _NotStarted as error:
                kept = _keep_folder(folder, "failed-to-start", workspace)
                folder = None
                return Outcome({}, f"{error}. Its folder is {kept}")
            outcome = self._outcome(code, folder)
            if outcome.fault:
                kept = _keep_folder(folder, f"failed-{key[:10]}", workspace)
                outcome = Outcome({}, f"{outcome.fault}. Its folder is {kept}")
                folder = None
            # A run that was stopped from outside says nothing about its sample.
            if not was_stopped(code):
                workspace.record(key, **outcome._asdict())
        except OSError as error:
            raise AnalysisError(
                f"a run's files cannot be written in {folder or workspace.folder}: {error}"
            ) from None
        finally:
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)
        return outcome

    def _digest(self, home: Path) -> str:
        """Compute the program's `hash`.

        Finished runs are filed under it, so an option that is not given must add nothing to it.
        """
        digest = hashlib.sha256(
            repr((self.words, self.outputs, self._stdin, self.timeout)).encode()
        )
        for content in self._inputs.contents():
            digest.update(content)
        if Path(self._executable).is_relative_to(home.absolute()):
            with suppress(OSError):
                digest.update(Path(self._executable).read_bytes())
        if self._error_pattern:
            digest.update(self._error_pattern.pattern.encode())
        return digest.hexdigest()

    def _filled_arguments(self, values: Mapping[str, ArrayLike], cells: int) -> list[str]:
        """Return the arguments with one sample's values filled in. Raises `DoesNotFit`."""
        try:
            return [argument.filled(values, cells) for argument in self._arguments]
        except DoesNotFit as fault:
            raise DoesNotFit(f"the command, {fault}") from None

    def _path(self, folder: Path) -> Path:
        """Return the path of the executable on this machine, with its suffix on Windows.

        The machine may be a cluster's worker, so the path is looked up for each run.
        """
        if self._script:
            return folder / self._script
        found = shutil.which(self._executable)
        return Path(found).absolute() if found else Path(self._executable)

    def _launch(self, arguments: list[str], folder: Path, launcher: Launcher) -> int | None:
        """Run the program, and return its exit code, or None if it timed out.

        Raises `_NotStarted`.
        """
        name = f"the program '{self.words[0]}'"
        path = self._path(folder)
        with (
            (folder / self._stdin if self._stdin else Path(os.devnull)).open("rb") as stdin,
            (folder / STDOUT).open("wb") as stdout,
            (folder / STDERR).open("wb") as stderr,
        ):
            try:
                code = launcher.run(
                    [str(path), *arguments], folder, (stdin, stdout, stderr), self.timeout
                )
            except FileNotFoundError:
                cause = (
                    _missing_interpreter(path)
                    or "was not found; install it, or give its whole path"
                )
                raise _NotStarted(f"{name} {cause}") from None
            except OSError as error:
                raise _NotStarted(f"{name} cannot be started: {error.strerror}") from None
        if code == _NOT_FOUND and _interpreter(path).endswith("\r"):
            raise _NotStarted(f"{name} {_missing_interpreter(path)}")
        return code

    def _outcome(self, code: int | None, folder: Path) -> Outcome:
        """Judge a run that has ended by its exit code, its messages and its responses.

        The `code` is None if the run timed out. The `Outcome` holds either all the responses, or
        none and the reason for the failure.
        """
        name = f"'{self.words[0]}'"
        if code is None:
            fault = f"{name} passed its time limit of {self.timeout:g} s"
        elif was_stopped(code):
            fault = f"{name} was stopped from outside, or ran out of memory"
        elif code > 0:
            fault = f"{name} ended with exit code {code}"
        elif code < 0:
            fault = f"{name} crashed ({signal.strsignal(-code)})"
        else:
            try:
                report = self._error_pattern and reported_error(
                    self._error_pattern, folder, self.inputs
                )
                if report:
                    return Outcome({}, f"{name} {report}")
                responses = {response: self._read(response, folder) for response in self.outputs}
                return Outcome(responses, doubt=likely_error(folder))
            except (InputError, Unreadable) as error:
                fault = str(error)
        output = final_output(folder)
        return Outcome({}, f'{fault}. It said: "{output}"' if output else fault)

    def _read(self, name: str, folder: Path) -> float:
        """Read the response `name` from a run's folder. Raises `Unreadable`."""
        output = self.outputs[name]
        try:
            return output.read(read_text(folder / output.path, MAX_BYTES))
        except (InputError, Unreadable) as error:
            where = "what the program printed" if output.file == STDOUT else output.file
            reason = getattr(error, "message", error)
            raise Unreadable(f"'{name}' cannot be read from {where}: {reason}") from None


def checked_command(command: Sequence[PathLike]) -> list[str]:
    """Return the program and its arguments as texts. Refuse a command that needs a shell."""
    example = (
        'a list of the program and its arguments, such as ["ccx", "-i", "job"]; no shell reads it'
    )
    if not isinstance(command, list | tuple) or not command or not command[0]:
        raise InputError(f"must be {example}")
    words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    shell_operators = ("<", ">", ">>", "|", "&&", "2>&1")
    refused = [word for word in words if word in shell_operators or "\0" in word]
    if refused:
        raise InputError(f"cannot hold {refused[0]!r}: it is {example}. For input, see 'stdin'")
    if "{{" in words[0]:
        raise InputError("the program's name cannot depend on the sample")
    return words


def _locate_program(program: str, home: Path) -> str:
    """Return the name or the absolute path by which to start a program.

    A path counts from `home`. A bare name is looked for on the PATH, and only then in `home`. A
    bare name that is found in neither is returned unchanged.
    """
    if not re.search(r"[/\\]", program) and shutil.which(program):
        return program
    path = typed_path(home, program).absolute()
    return str(path) if os.path.exists(path) or "/" in program else program  # noqa: PTH110


def _argument_template(word: str, names: Names) -> Template:
    """Parse an argument as a template, and report its errors under the key ``command``."""
    try:
        return Template(word, *names)
    except InputError as error:
        raise InputError(error.message, "command") from None


def _interpreter(script: Path) -> str:
    """Return what follows ``#!`` on a script's first line, or "" for any other file."""
    with suppress(OSError), script.open("rb") as stream:
        line = stream.readline(200)
        if line.startswith(b"#!"):
            return line[2:].decode(errors="replace").strip(" \t\n")
    return ""


def _missing_interpreter(script: Path) -> str | None:
    """Explain why a script that exists cannot be started. Return None if it is not a script."""
    interpreter = _interpreter(script)
    if interpreter.endswith("\r"):
        return "has Windows line ends, so its interpreter was not found; save it with LF line ends"
    if interpreter:
        return f"needs the interpreter '{printable(interpreter)}', which was not found"
    return None


def _keep_folder(folder: Path, name: str, workspace: Workspace) -> Path:
    """Give a failed run's folder its permanent name, and return its path.

    If a folder of that name exists already, the new one is removed. Without a workspace folder,
    only a run that failed to start is renamed.
    """
    if workspace.folder is None and name != "failed-to-start":
        return folder
    kept = folder.with_name(name if workspace.folder else f"sfem-run-{os.getpid()}-{name}")
    try:
        folder.rename(kept)
    except OSError:
        if not kept.exists():
            return folder
        shutil.rmtree(folder, ignore_errors=True)
    return kept
