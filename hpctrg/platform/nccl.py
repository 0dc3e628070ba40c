"""Arrays from GPU to GPU through NCCL.

NCCL checks nothing: it takes bare pointers, and ranks that disagree hang or corrupt data. So every
count follows from shapes that all ranks know, and each call is finished before MPI is used again.
"""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np

from hpctrg.errors import HpctrgError
from hpctrg.platform.arrays import Array
from hpctrg.platform.gpu import GpuArrays

#: Seconds. A rank may wait this long for one that has more to compute.
PATIENCE = 6 * 3600.0
_CHECK_PATIENCE = 120.0


def library() -> Any:
    """CuPy's module, or None if it finds no NCCL."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from cupy.cuda import nccl
    except ImportError:
        return None
    return nccl if nccl.available else None


class Nccl:
    name = "nccl"

    def __init__(self, comm: Any, arrays: GpuArrays, unique_id: Any) -> None:
        self.mpi, self.arrays, self.nccl = comm, arrays, library()
        self.rank, self.size, self.patience = comm.Get_rank(), comm.Get_size(), PATIENCE
        self.comm = self.nccl.NcclCommunicator(self.size, unique_id, self.rank)

    def check(self) -> None:
        """A sum, a broadcast and an exchange with every peer, which also makes NCCL's buffers."""
        n, peers, self.patience = 1 << 16, np.arange(self.size, dtype=float), _CHECK_PATIENCE
        total, spread = (self.arrays.upload(np.full(n, self.rank + 1.0)) for _ in range(2))
        sent = self.arrays.upload(np.repeat(peers + self.size * self.rank, n))
        received = self.arrays.empty(sent.shape, sent.dtype)
        self.sum(total)
        self.broadcast(spread, self.size - 1)
        self.exchange(sent, [n] * self.size, received, [n] * self.size)
        expected = (peers.sum() + self.size, self.size, np.repeat(peers * self.size + self.rank, n))
        for array, values in zip((total, spread, received), expected, strict=True):
            if not np.all(self.arrays.download(array) == values):
                raise HpctrgError("a test message arrived changed")
        self.patience = PATIENCE

    def close(self) -> None:
        self.arrays.synchronize()
        self.comm.destroy()

    def _described(self, array: Array) -> tuple[int, int, int]:
        """Pointer, count and type. NCCL has no complex numbers."""
        if not array.flags.c_contiguous:
            raise ValueError("NCCL would ignore the strides of this array")
        real = np.finfo(array.dtype).dtype
        kind = self.nccl.NCCL_FLOAT64 if real == np.float64 else self.nccl.NCCL_FLOAT32
        return array.data.ptr, array.size * array.itemsize // real.itemsize, kind

    @contextmanager
    def _group(self) -> Iterator[int]:
        """Gives the stream. On leaving, all that was queued is done."""
        stream = self.arrays.xp.cuda.get_current_stream()
        try:
            self.nccl.groupStart()
            try:
                yield stream.ptr
            finally:
                self.nccl.groupEnd()
            deadline = time.monotonic() + self.patience
            while not stream.done:
                self.comm.check_async_error()
                self.mpi.Iprobe()  # a peer may be waiting for this rank's MPI to make progress
                if time.monotonic() > deadline:
                    raise RuntimeError(f"no answer in {self.patience:.0f} s")
        except (RuntimeError, KeyError) as error:  # CuPy has no text for the newer statuses
            raise HpctrgError(
                f"NCCL failed ({error}); NCCL_DEBUG=WARN says more, and compute.transport: mpi "
                "does without it"
            ) from error

    def sum(self, array: Array) -> None:
        pointer, count, kind = self._described(array)
        with self._group() as stream:
            self.comm.allReduce(pointer, pointer, count, kind, self.nccl.NCCL_SUM, stream)

    def broadcast(self, array: Array, root: int) -> None:
        pointer, count, kind = self._described(array)
        with self._group() as stream:
            self.comm.broadcast(pointer, pointer, count, kind, root, stream)

    def exchange(
        self, sent: Array, counts: list[int] | None, received: Array, incoming: list[int]
    ) -> None:
        """Empty messages are skipped at both ends, and a rank's own part is a plain copy."""
        inbox = _parts(received, incoming)
        outbox = [sent] * self.size if counts is None else _parts(sent, counts)
        inbox[self.rank][...] = outbox[self.rank]
        sources, targets = (
            {peer: self._described(part) for peer, part in enumerate(box) if part.size}
            for box in (outbox, inbox)
        )
        with self._group() as stream:
            if counts is None:
                for root, (pointer, count, kind) in targets.items():
                    self.comm.broadcast(pointer, pointer, count, kind, root, stream)
                return
            for call, messages in ((self.comm.send, sources), (self.comm.recv, targets)):
                for peer in messages.keys() - {self.rank}:
                    call(*messages[peer], peer, stream)


def _parts(flat: Array, counts: list[int]) -> list[Array]:
    starts = accumulate(counts, initial=0)
    return [flat[start : start + count] for start, count in zip(starts, counts, strict=False)]
