"""A journal of finished batches on disk, from which a stopped run is replayed.

The file is a sequence of records: an 8-byte length, a 4-byte CRC, and an ``.npz`` archive of plain
arrays. The first record identifies the case. Reading stops at a record that was cut short, so a
killed process or a full disk spoils no earlier record.
"""

import io
import json
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sfem.basics.errors import InputError
from sfem.runtime.parallel import Batch, Journal

FORMAT = 1
FILE_NAME = "checkpoint.sfem"

_FRAME = struct.Struct("<QI")
_KEY = "_key"


class Checkpoint:
    """The checkpoint of one run.

    Parameters
    ----------
    identity
        What the answers depend on, by name. Resuming is refused if any of it has changed.
    resume
        Continue the file at `path`, if there is one. Otherwise that file is renamed when the first
        batch is recorded.

    Attributes
    ----------
    fault
        Why the last batch could not be written, if it could not.
    """

    def __init__(self, path: Path, identity: dict[str, Any], *, resume: bool) -> None:
        self.path = path
        self.fault: str | None = None
        self._header = {"format": FORMAT, "identity": identity}
        self._offsets: dict[str, int] = {}
        self._end = 0
        if resume and path.exists():
            self._read_index()

    def __len__(self) -> int:
        return len(self._offsets)

    def recall(self, key: str) -> Batch | None:
        """The batch that was recorded under `key` before this run, if any."""
        if key not in self._offsets:
            return None
        with self.path.open("rb") as stream:
            stream.seek(self._offsets[key])
            archive = next(_records(stream), None)
            if archive is None:
                return None
            return {name: archive[name][()] for name in archive if name != _KEY}

    def record(self, key: str, batch: Batch) -> None:
        """Append a batch. If the disk is full the run goes on without it."""
        try:
            data = _packed({**batch, _KEY: key})
            if not self._end:
                self._set_aside()
                data = _packed({_KEY: json.dumps(self._header)}) + data
            with self.path.open("r+b" if self._end else "wb") as stream:
                stream.seek(self._end)
                stream.write(data)
            self._end += len(data)
            self.fault = None
        except OSError as error:
            self.fault = error.strerror or str(error)

    def discard(self) -> None:
        """Delete this run's checkpoint file, if it has one. Call it once the results are stored."""
        if self._end:
            self.path.unlink(missing_ok=True)

    def _set_aside(self) -> None:
        """Make the folder, and keep an earlier run's checkpoint as ``*.previous.sfem``."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.exists() and not self.fault:
            self.path.replace(self.path.with_suffix(".previous.sfem"))

    def _read_index(self) -> None:
        """Check the header, and note the file offset of each complete record."""
        with self.path.open("rb") as stream:
            for archive in _records(stream):
                if self._end:
                    self._offsets[str(archive[_KEY])] = self._end
                else:
                    self._check(json.loads(str(archive[_KEY])))
                self._end = stream.tell()

    def _check(self, header: dict[str, Any]) -> None:
        """Refuse a checkpoint of a later format, or of a case that has changed."""
        if header["format"] > FORMAT:
            raise InputError(
                "this checkpoint was written by a later sfem; upgrade sfem", file=str(self.path)
            )
        now = json.loads(json.dumps(self._header["identity"]))
        before = header["identity"]
        changed = [name for name in {**now, **before} if now.get(name) != before.get(name)]
        if changed:
            raise InputError(
                f"the case has changed since this checkpoint was written ({', '.join(changed)}); "
                "undo the change, or run without --resume",
                file=str(self.path),
            )


@dataclass(frozen=True)
class JournalPart:
    """The part of a journal that belongs to one analysis or one point of a sweep.

    Its keys have a prefix, so that ``--only`` does not shift the keys of another part.
    """

    journal: Journal
    name: str

    def recall(self, key: str) -> Batch | None:
        """Return the batch that was recorded under `key` with this prefix, if any."""
        return self.journal.recall(f"{self.name}/{key}")

    def record(self, key: str, batch: Batch) -> None:
        """Record a batch under `key` with this prefix."""
        self.journal.record(f"{self.name}/{key}", batch)


def _packed(arrays: dict[str, Any]) -> bytes:
    """Encode arrays as one record: length, CRC and archive."""
    stream = io.BytesIO()
    np.savez(stream, allow_pickle=False, **arrays)
    payload = stream.getvalue()
    return _FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def _records(stream: BinaryIO) -> Iterator[Any]:
    """Yield the archive of each record, up to the first that is cut short or corrupt."""
    with suppress(struct.error, MemoryError, OverflowError):
        while True:
            length, checksum = _FRAME.unpack(stream.read(_FRAME.size))
            payload = stream.read(length)
            if not length or len(payload) < length or zlib.crc32(payload) != checksum:
                return
            yield np.load(io.BytesIO(payload), allow_pickle=False)
