"""Atomic writes, and HDF5 files that carry their kind and format version."""

import io
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpctrg.errors import StorageError

#: The current format of each kind of file. docs/files.md describes them.
FORMAT_VERSIONS = {"result": 1, "transition": 1, "checkpoint": 2, "checkpoint piece": 1}


class NewerFormatError(StorageError):
    """Never treated as damage, so that an old hpctrg does not write over a newer one's work."""


class _Recording(io.FileIO):
    """Keeps the first write error to itself, because HDF5 cannot close a file after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def storing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def atomic(path: Path) -> Iterator[io.FileIO]:
    """The file appears whole or not at all, and an older one stays until then."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    with storing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with _Recording(temporary, "w+") as file:
                try:
                    yield file
                finally:
                    if file.failure:
                        raise file.failure
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def sync_directory(path: Path) -> None:
    """Make renames in it durable, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode(errors="surrogateescape"))


@contextmanager
def write_hdf5(path: Path, kind: str) -> Iterator[h5py.File]:
    with atomic(path) as file, h5py.File(file, "w", locking=False, rdcc_nbytes=8 << 20) as stored:
        stored.attrs["kind"], stored.attrs["format_version"] = kind, FORMAT_VERSIONS[kind]
        yield stored


@contextmanager
def read_hdf5(path: Path, *kinds: str) -> Iterator[h5py.File]:
    """Damage may show only when a dataset is read, so that becomes a StorageError too."""
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=8 << 20) as stored:
            kind, version = stored.attrs.get("kind"), int(stored.attrs.get("format_version", 0))
            if kind not in kinds:
                raise StorageError(f"{path} is not an hpctrg {kinds[0]} file")
            if version > FORMAT_VERSIONS[kind]:
                raise NewerFormatError(
                    f"{path} has format version {version}; it needs a newer hpctrg"
                )
            yield stored
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise StorageError(f"{path} is missing or damaged ({error})") from error


def put_json(stored: h5py.File, name: str, value: Any) -> None:
    """As bytes with a checksum, which HDF5's strings cannot have."""
    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    stored.create_dataset(name, data=text, fletcher32=True, chunks=text.shape)


def get_json(stored: h5py.File, name: str) -> Any:
    return json.loads(stored[name][()].tobytes())
