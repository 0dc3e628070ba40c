"""Arrays on a GPU through CuPy. The GPU libraries can fail in silence, so results are checked."""

import logging
from typing import Any

import numpy as np

from hpctrg.errors import JobError, NumericalError
from hpctrg.platform import arrays
from hpctrg.platform.arrays import Array, Arrays
from hpctrg.platform.meter import Meter

log = logging.getLogger(__name__)

#: cuSOLVER is reported to fail from 19000 rows in SVD and 23000 in eigh; the host takes over.
DECOMPOSITION_LIMIT = 18000
GPU_TILE_BYTES = 1 << 30
#: It bounds the buffers that messages pass through.
GPU_MESSAGE_BYTES = 1 << 27
#: A100 and H100, whose data sheets give double precision on tensor cores the rate of single.
_FAST_DOUBLE = ("80", "90")
#: Elements in an operand or a result.
_LARGE_PRODUCT = 1 << 24
#: CuPy uploads through a pinned buffer as large as the array, and keeps that buffer.
_UPLOAD_ELEMENTS = 1 << 24


def device_count() -> int:
    """How many devices CuPy sees; a JobError says why there is none."""
    try:
        import cupy
    except ImportError as error:
        raise JobError(f"CuPy cannot be imported ({error}); install the `gpu` extra") from error
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        raise JobError(f"CuPy finds no CUDA device ({error})") from error
    if not count:
        raise JobError("CuPy finds no CUDA device")
    return count


def bind(local_rank: int) -> Any:
    """Make this rank's device the current one: its own, whether it sees one device or all."""
    count = device_count()
    import cupy

    device = cupy.cuda.Device(local_rank % count)
    device.use()
    return device


class GpuArrays(Arrays):
    """The CuPy backend."""

    name = "cupy"
    tile_bytes = GPU_TILE_BYTES
    message_bytes = GPU_MESSAGE_BYTES

    def __init__(self, local_rank: int, meter: Meter | None = None) -> None:
        super().__init__(meter)
        self.device = bind(local_rank)
        import cupy

        self.xp = cupy
        self.single_is_faster = getattr(self.device, "compute_capability", "") not in _FAST_DOUBLE
        self._pool = cupy.get_default_memory_pool()
        self._checked_in_stage: set[tuple[Any, ...]] = set()
        self._checked_in_run: set[tuple[Any, ...]] = set()
        self._peak = 0
        self._compare_with_host()

    def _compare_with_host(self) -> None:
        a = arrays.probe(48 * 32).reshape(48, 32)
        on_device = self.upload(a)
        if not np.allclose(self.download(self.matmul(on_device.T, on_device)), a.T @ a):
            raise NumericalError("the GPU's matrix product differs from NumPy's")
        # Blocks are written through views of this kind; a copy would swallow them in silence.
        on_device[8:20, 4:10].reshape((3, 4, 2, 3))[...] = 7.0
        if not np.all(self.download(on_device)[8:20, 4:10] == 7):
            raise NumericalError("this CuPy copies where it should give a view")

    def free_memory(self) -> int:
        """Bytes for tensors, less headroom for the libraries' handles and workspaces."""
        free = int(self.device.mem_info[0]) + self._pool.free_bytes()
        return int(0.95 * min(free, self._pool.get_limit() or free))

    def upload(self, array: np.ndarray) -> Array:
        self.meter.count("uploads")
        flat = np.ascontiguousarray(array).reshape(-1)
        if flat.size <= _UPLOAD_ELEMENTS:
            return self.xp.asarray(flat).reshape(array.shape)
        out = self.empty(flat.shape, flat.dtype)
        for start in range(0, flat.size, _UPLOAD_ELEMENTS):
            slab = slice(start, start + _UPLOAD_ELEMENTS)
            out[slab] = self.xp.asarray(flat[slab])
        return out.reshape(array.shape)

    def download(self, array: Array) -> np.ndarray:
        self.meter.count("downloads")
        return self.xp.asnumpy(array)

    def pinned(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """On the host, in memory that the device can copy to and from directly."""
        import cupyx

        return cupyx.empty_pinned(shape, dtype)

    def copy(self, target: Array, source: Array) -> None:
        self.meter.count("kernels")
        target[...] = source

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def take_peak_memory(self) -> int:
        """The pool's size. Its cache is then dropped, since the next stage has other shapes."""
        peak, self._peak = max(self._peak, int(self._pool.total_bytes())), 0
        self._pool.free_all_blocks()
        self._checked_in_stage.clear()
        return peak

    def _product(self, a: Array, b: Array, out: Array) -> None:
        """A check on a probe waits for the device, so only a product of a new kind gets one.

        Large ones are new once in each stage for each shape, and small ones once in a run for each
        order of magnitude.
        """
        self.xp.matmul(a, b, out=out)
        self._peak = max(self._peak, int(self._pool.total_bytes()))
        sides, checked = (*a.shape, b.shape[1]), self._checked_in_stage
        if max(a.size, b.size, out.size) < _LARGE_PRODUCT:
            sides, checked = tuple(n.bit_length() // 2 for n in sides), self._checked_in_run
        if (sides, a.dtype) in checked:
            return
        checked.add((sides, a.dtype))
        x = self.upload(arrays.probe(b.shape[1]).astype(b.dtype))
        row, column = abs(a[-1]), abs(b[:, -1])
        through_b = b @ x
        expected = a @ through_b
        error = float(abs(out @ x - expected).max())
        corner = float(abs(out[-1, -1] - (a[-1] * b[:, -1]).sum()))
        # Cancellation may leave only round-off, so the sizes of the factors set the scale too.
        scale = float(abs(a @ abs(through_b)).max() + abs(expected).max())
        slack = float(np.finfo(a.dtype).eps) ** 0.5
        if not corner <= 10 * slack * float((row * column).sum()) + 1e-30 or (
            not error <= 10 * slack * scale + 1e-30 and self._differs_in_full(a, b, error, slack)
        ):
            raise NumericalError(f"the GPU gave a wrong product of shapes {a.shape} and {b.shape}")

    def _differs_in_full(self, a: Array, b: Array, error: float, slack: float) -> bool:
        """The rigorous bound on round-off, which costs a copy of each factor."""
        return not error <= slack * float((abs(a) @ abs(b).sum(axis=1)).max())

    def _eigh(self, a: Array) -> tuple[np.ndarray, Array]:
        found = self._solve(self.xp.linalg.eigh, a)
        if found is not None:
            w, v = self.download(found[0]), found[1]
            if np.all(w[:-1] <= w[1:]) and arrays.reproduces(self.xp, a, v, w, v.conj().T):
                return w, self.xp.ascontiguousarray(v)
        w, v = arrays.host_eigh(self._for_host("eigh", a))
        return w, self.upload(v)

    def _svd(self, a: Array) -> tuple[Array, np.ndarray, Array]:
        found = self._solve(self.xp.linalg.svd, a, full_matrices=False)
        if found is not None:
            u, s, vh = found[0], self.download(found[1]), found[2]
            if arrays.are_singular_values(s) and arrays.reproduces(self.xp, a, u, s, vh):
                return self.xp.ascontiguousarray(u), s, self.xp.ascontiguousarray(vh)
        u, s, vh = arrays.host_svd(self._for_host("svd", a))
        return self.upload(u), s, self.upload(vh)

    def _solve(self, routine: Any, a: Array, **options: Any) -> Any:
        """cuSOLVER's answer; None if it fails, or the matrix or its workspace is too large."""
        import cupyx

        if max(a.shape) > DECOMPOSITION_LIMIT:
            return None
        try:
            with cupyx.errstate(linalg="raise"):
                return routine(a, **options)
        except (np.linalg.LinAlgError, RuntimeError, MemoryError):
            return None

    def _for_host(self, routine: str, a: Array) -> np.ndarray:
        log.warning("the GPU's %s cannot be used on shape %s; using the host's", routine, a.shape)
        return self.download(a)
