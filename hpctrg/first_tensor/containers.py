"""The arrays in a .npy, .npz, .mat or HDF5 file. The contents decide the format, not the suffix.

Nothing in a file is executed: pickles are refused, and MATLAB's objects are not read.
"""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from hpctrg.errors import JobError
from hpctrg.values import with_prefix


class Stored(NamedTuple):
    ndim: int
    #: Its axes are in the order that its writer saw, where the file tells who that was.
    read: Callable[[], Any]


class Contents(NamedTuple):
    #: By name, with a slash after the name of a group or a struct.
    arrays: dict[str, Stored]
    #: MATLAB and Octave drop the last axes of an array if they have length one.
    drops_ones: bool = False


@contextmanager
def opened(path: Path) -> Iterator[Contents]:
    import h5py

    with path.open("rb") as file:
        start = file.read(128)
        file.seek(0)
        if start.startswith(b"\x93NUMPY"):
            yield Contents({"tensor": _held(_read_npy(file, path.stat().st_size, path))})
        elif start.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                yield Contents(dict(_npz(archive, path)))
        elif h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as stored:
                yield _hdf5(stored, start)
        elif start[-2:] in (b"IM", b"MI"):
            from scipy.io import loadmat

            yield Contents(dict(_variables(loadmat(file), "")), drops_ones=True)
        else:
            is_text = start.startswith(b"# Created by Octave")
            advice = "save it with -v7" if is_text else "pickled objects are not read"
            raise JobError(f"{path} is neither .npy, .npz, .mat nor HDF5; {advice}")


def _held(array: Any) -> Stored:
    return Stored(np.ndim(array), lambda: array)


def _read_npy(file: IO[bytes], size: int, path: Path) -> np.ndarray:
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise JobError(f"{path} holds pickled objects, not numbers")
    claimed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if claimed > held:
        raise JobError(
            f"{path} is damaged or cut short: its header claims {with_prefix(claimed)}, and "
            f"it holds {with_prefix(held)}"
        )
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))


def _npz(archive: zipfile.ZipFile, path: Path) -> Iterator[tuple[str, Stored]]:
    for member in archive.infolist():
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX"):
            with archive.open(member) as file:
                yield member.filename[:-4], _held(_read_npy(file, member.file_size, path))


def _variables(found: Any, prefix: str) -> Iterator[tuple[str, Stored]]:
    for name in found if isinstance(found, dict) else found.dtype.names:
        value = found[name]
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:
            yield from _variables(value.flat[0], f"{prefix}{name}/")
        elif value.dtype.kind == "O":  # a cell array, as for the charges of each axis
            yield prefix + name, Stored(2, partial(list, value.flat))
        else:
            yield prefix + name, _held(value)


def _hdf5(stored: Any, start: bytes) -> Contents:
    """MATLAB, Octave and JLD write the axes in reverse, and say that they made the file."""
    import h5py

    items: dict[str, Any] = {}
    stored.visititems(items.__setitem__)
    octave = any("OCTAVE_NEW_FORMAT" in item.attrs for item in items.values())
    matlab = start.startswith(b"MATLAB") or any("MATLAB_class" in i.attrs for i in items.values())
    reverse = octave or matlab or b"Julia" in start[:64]

    def read(item: Any) -> Any:
        if h5py.check_ref_dtype(item.dtype):  # a cell array
            return [read(stored[reference]) for reference in item[()].flat]
        return np.asarray(item[()]).T if reverse else item[()]

    arrays = {name: _held(value) for name, value in stored.attrs.items()}
    for name, item in items.items():
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            plain = name.replace("/value", "") if octave else name
            arrays[plain] = Stored(item.ndim, partial(read, item))
    return Contents(arrays, drops_ones=octave or matlab)
