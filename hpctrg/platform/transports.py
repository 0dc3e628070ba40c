"""How arrays cross between ranks through MPI: as they are, or through buffers that are reused."""

from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from hpctrg.platform.arrays import Array
from hpctrg.platform.gpu import GpuArrays


class Transport(Protocol):
    """Collectives on flat, contiguous arrays. `Ranks` says what they mean."""

    name: str

    def sum(self, array: Array) -> None: ...
    def broadcast(self, array: Array, root: int) -> None: ...
    def exchange(
        self, sent: Array, counts: list[int] | None, received: Array, incoming: list[int]
    ) -> None: ...


class Direct:
    """For arrays on the host."""

    name = "mpi"

    def __init__(self, comm: Any) -> None:
        self.comm = comm

    def sum(self, array: Array) -> None:
        self.comm.Allreduce(MPI.IN_PLACE, array, op=MPI.SUM)

    def broadcast(self, array: Array, root: int) -> None:
        self.comm.Bcast(array, root=root)

    def exchange(
        self, sent: Array, counts: list[int] | None, received: Array, incoming: list[int]
    ) -> None:
        if counts is None:
            self.comm.Allgatherv(sent, [received, incoming])
        else:
            self.comm.Alltoallv([sent, counts], [received, incoming])


class Staged:
    """Device arrays pass through pinned buffers on the host.

    A GPU-aware MPI gets buffers on the device instead. It keeps mapped every block it has seen,
    so it sees only these, and none of them is freed before the run ends.
    """

    name = "mpi"

    def __init__(self, comm: Any, arrays: GpuArrays, gpu_aware: bool) -> None:
        self.direct, self.arrays, self.gpu_aware = Direct(comm), arrays, gpu_aware
        self.rank = comm.Get_rank()
        self._buffers: dict[tuple[str, np.dtype[Any]], list[Array]] = {}

    def _buffer(self, role: str, like: Array) -> Array:
        made = self._buffers.setdefault((role, like.dtype), [])
        if not made or made[-1].size < like.size:
            allocate = self.arrays.empty if self.gpu_aware else self.arrays.pinned
            del made[: len(made) * (not self.gpu_aware)]
            made.append(allocate((max(1024, 1 << (like.size - 1).bit_length()),), like.dtype))
        buffer = made[-1][: like.size]
        self.arrays.synchronize()
        return buffer

    def _packed(self, array: Array) -> Array:
        buffer = self._buffer("out", array)
        if self.gpu_aware:
            buffer[...] = array
        elif array.size:
            array.get(out=buffer)
        self.arrays.synchronize()
        return buffer

    def _unpack(self, buffer: Array, array: Array) -> None:
        if self.gpu_aware:
            array[...] = buffer
        elif array.size:
            array.set(buffer)
        self.arrays.synchronize()

    def sum(self, array: Array) -> None:
        buffer = self._packed(array)
        self.direct.sum(buffer)
        self._unpack(buffer, array)

    def broadcast(self, array: Array, root: int) -> None:
        buffer = self._packed(array) if self.rank == root else self._buffer("in", array)
        self.direct.broadcast(buffer, root)
        if self.rank != root:
            self._unpack(buffer, array)

    def exchange(
        self, sent: Array, counts: list[int] | None, received: Array, incoming: list[int]
    ) -> None:
        inbox = self._buffer("in", received)
        self.direct.exchange(self._packed(sent), counts, inbox, incoming)
        self._unpack(inbox, received)
