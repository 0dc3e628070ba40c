"""Reading arrays from .npy and HDF5 files. The contents decide the format, not the suffix."""

import math
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpctrg.errors import JobError
from hpctrg.first_tensor.site_tensor import SiteTensor
from hpctrg.paths import as_path
from hpctrg.values import as_name, with_prefix

_OTHER_NAMES = ("charges", "modulus", "impurities")


class FileState(NamedTuple):
    """A file as it is now, so that a changed file is read again."""

    path: Path
    stamp: tuple[int, ...]


def file_state(name: str) -> FileState:
    path = as_path(name)
    try:
        found = path.stat()
    except OSError as error:
        raise JobError(f"{name} cannot be read: {error.strerror}") from error
    return FileState(path, (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))


@lru_cache(maxsize=8)
def read_site(
    file: FileState, backward: FileState | None
) -> tuple[SiteTensor, dict[str, SiteTensor]]:
    """The site tensor in a file, and the impurities that are stored with it."""
    import h5py

    try:
        if backward is not None:
            halves = (read_site(part, None)[0].forward for part in (file, backward))
            return SiteTensor(*halves), {}
        if not h5py.is_hdf5(file.path):
            return SiteTensor(_read_npy(file.path)), {}
        with h5py.File(file.path, "r", locking=False) as stored:
            impurities = {
                as_name(name): SiteTensor(*_arrays(item, f"{file.path}: impurity {name}"))
                for name, item in stored.get("impurities", {}).items()
            }
            charges, modulus = (
                stored[n][()] if n in stored else stored.attrs.get(n) for n in _OTHER_NAMES[:2]
            )
            site = SiteTensor(
                *_arrays(stored, str(file.path)),
                charges=None if charges is None else np.asarray(charges).tolist(),
                modulus=1 if modulus is None else int(modulus),
            )
            return site, impurities
    except JobError:
        raise
    except MemoryError as error:
        raise JobError(f"{file.path} declares an array that is larger than the memory") from error
    except (OSError, KeyError, TypeError, ValueError, EOFError, RuntimeError) as error:
        raise JobError(f"{file.path} cannot be read: {error}") from error


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise JobError(
                f"{path} is neither .npy nor HDF5; pickled objects and .npz are not read"
            )
        file.seek(0)
        npy = np.lib.format
        is_first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            file
        )
        claimed, held = math.prod(shape) * dtype.itemsize, path.stat().st_size - file.tell()
        if claimed > held and not dtype.hasobject:
            raise JobError(
                f"{path} is damaged or cut short: its header claims {with_prefix(claimed)}, and "
                f"it holds {with_prefix(held)}"
            )
        file.seek(0)
        try:
            return np.asarray(np.load(file, allow_pickle=False))
        except ValueError as error:
            if "pickle" in str(error):
                raise JobError(f"{path} holds pickled objects, not numbers") from error
            raise


def _arrays(item: Any, what: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A dataset; a group's `forward` and `backward`; its `tensor`; or its only array."""
    import h5py

    if isinstance(item, h5py.Dataset):
        return item[()], None
    if "forward" in item and "backward" in item:
        return item["forward"][()], item["backward"][()]
    names: list[str] = []
    item.visititems(
        lambda name, found: names.append(name) if getattr(found, "ndim", 0) > 2 else None
    )
    names = [name for name in names if name.split("/")[0] not in _OTHER_NAMES]
    if "tensor" in names or len(names) == 1:
        return item["tensor" if "tensor" in names else names[0]][()], None
    raise JobError(
        f"{what} must hold one array, or `tensor`, or `forward` and `backward`; it has "
        f"{', '.join(names) or 'no tensor'}"
    )
