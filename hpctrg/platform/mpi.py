"""Ranks over MPI. Importing this module starts MPI.

The thread level stays at mpi4py's default. At a lower one MPICH sums large arrays in small steps,
which takes minutes when ranks outnumber cores.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from hpctrg.platform.arrays import Array, Arrays
from hpctrg.platform.ranks import Ranks

T = TypeVar("T")


class MpiRanks(Ranks):
    """Device arrays travel through the host unless `gpu_aware` is set."""

    def __init__(self, arrays: Arrays, comm: Any = None) -> None:
        super().__init__(arrays)
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self.rank, self.size = self.comm.Get_rank(), self.comm.Get_size()
        self.library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED, key=self.rank)
        self.local_rank = node.Get_rank()
        node.Free()

    def collect(self, value: T) -> list[T]:
        with self.arrays.meter.message(0, 0):
            return list(self.comm.allgather(value))

    def announce(self, value: T, root: int = 0) -> T:
        with self.arrays.meter.message(0, 0):
            return pkl5.Intracomm(self.comm).bcast(value, root=root)  # type: ignore[no-any-return]

    def abort(self, status: int) -> None:
        if self.size > 1:
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(0.2)  # a launcher drops the output that it has not yet forwarded
            self.comm.Abort(status)

    def _readable(self, array: Array) -> Any:
        if self.gpu_aware:
            self.arrays.synchronize()
            return array
        return self.arrays.download(array)

    @contextmanager
    def _writable(self, array: Array, read: bool) -> Iterator[Any]:
        direct = self.gpu_aware or isinstance(array, np.ndarray)
        buffer = self._readable(array) if direct or read else np.empty(array.shape, array.dtype)
        yield buffer
        if not direct:
            array[...] = self.arrays.upload(buffer)

    def _sum(self, array: Array) -> None:
        with self._writable(array, read=True) as buffer:
            self.comm.Allreduce(MPI.IN_PLACE, buffer, op=MPI.SUM)

    def _broadcast(self, array: Array, root: int) -> None:
        if self.rank == root:
            self.comm.Bcast(self._readable(array), root=root)
            return
        with self._writable(array, read=False) as buffer:
            self.comm.Bcast(buffer, root=root)

    def _exchange(
        self, sent: Array, counts: list[int] | None, received: Array, incoming: list[int]
    ) -> None:
        with self._writable(received, read=False) as buffer:
            if counts is None:
                self.comm.Allgatherv(self._readable(sent), [buffer, incoming])
            else:
                self.comm.Alltoallv([self._readable(sent), counts], [buffer, incoming])
