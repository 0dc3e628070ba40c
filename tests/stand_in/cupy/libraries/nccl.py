"""A stand-in for cupy.cuda.nccl over MPI. Where NCCL would hang or corrupt data, it raises.

Work waits until the stream is next used. STAND_IN_NCCL may be `absent`, `absent1` (on rank 1 alone)
or `garbled`.
"""

import os
import time
import weakref
from typing import NamedTuple

import cupy
import numpy
from mpi4py import MPI

_FAULT = os.environ.get("STAND_IN_NCCL", "")
available = _FAULT not in ("absent", f"absent{MPI.COMM_WORLD.rank}")
NCCL_SUM, NCCL_FLOAT32, NCCL_FLOAT64 = 0, 7, 8
#: Seconds until a partner counts as missing.
PATIENCE = 60.0
_TYPES = {NCCL_FLOAT32: numpy.float32, NCCL_FLOAT64: numpy.float64}
_depth = 0
QUEUE = []


class NcclError(RuntimeError):
    pass


class _Call(NamedTuple):
    owner: "NcclCommunicator"
    #: What both sides must agree on: the operation, count, type and root.
    label: tuple
    #: For a send or a receive.
    peer: int | None
    source: "_Buffer | None"
    target: "_Buffer | None"


class _Buffer:
    """NCCL holds no reference to an array."""

    def __init__(self, pointer, count, kind):
        array = cupy.POINTED.get(pointer, lambda: None)()
        if count and (array is None or array.device != cupy.STATE.device):
            raise NcclError("the pointer is to no live array on this device")
        self.count, self.dtype, self.pointer = count, numpy.dtype(_TYPES[kind]), pointer
        self.memory = (
            weakref.ref(array.memory if array.memory.base is None else array.memory.base)
            if count
            else None
        )
        if count and numpy.finfo(array.dtype).dtype != self.dtype:
            raise NcclError("the type differs from the array's")
        if count and not (array.flags.c_contiguous and self.bytes <= array.memory.nbytes):
            raise NcclError("the range is not inside the array")

    @property
    def bytes(self):
        return self.count * self.dtype.itemsize

    def overlaps(self, start, size):
        return self.count and start < self.pointer + self.bytes and self.pointer < start + size

    def view(self):
        if not self.count:
            return numpy.empty(0, self.dtype)
        if (base := self.memory()) is None:
            raise NcclError("a buffer was freed while NCCL still needed it")
        flat = base.ravel("K").view(numpy.uint8)
        return flat[self.pointer - base.ctypes.data :][: self.bytes].view(self.dtype)


@cupy.noted("cuda.nccl.get_version")
def get_version():
    return 23207


@cupy.noted("cuda.nccl.get_unique_id")
def get_unique_id():
    return os.urandom(128)


@cupy.noted("cuda.nccl.groupStart")
def groupStart():  # noqa: N802
    global _depth
    _depth += 1


@cupy.noted("cuda.nccl.groupEnd")
def groupEnd():  # noqa: N802
    global _depth
    if not _depth:
        raise NcclError("groupEnd without groupStart")
    _depth -= 1
    for call in QUEUE:
        for buffer in filter(None, (call.source, call.target)):
            buffer.view()


def require_idle():
    """For tests to call before each MPI collective."""
    if _depth or QUEUE:
        raise NcclError("MPI is used while NCCL has work")


def _before_use(memory):
    if not _depth:
        return _run_queue()
    buffers = [b for call in QUEUE for b in (call.source, call.target) if b]
    if memory is None or any(b.overlaps(memory.ctypes.data, memory.nbytes) for b in buffers):
        raise NcclError("a buffer or the stream is used inside an open group")
    return None


def _run_queue():
    calls, sends = list(QUEUE), []
    QUEUE.clear()
    for call in calls:
        mpi = call.owner.mpi
        if call.source:
            peers = range(mpi.size) if call.peer is None else [call.peer]
            sends += [mpi.issend((call.label, call.source.view().copy()), peer) for peer in peers]
    for call in (call for call in calls if call.target):
        mpi, parts = call.owner.mpi, []
        for peer in range(mpi.size) if call.peer is None else [call.peer]:
            label, part = _awaited(lambda mpi=mpi, peer=peer: mpi.improbe(peer)).recv()
            if label != call.label:
                raise NcclError(f"ranks differ: {label} meets {call.label}")
            parts.append(part)
        name, *_, root = call.label
        result = sum(parts) if name == "sum" else parts[root or 0]
        call.target.view()[...] = result + (_FAULT == "garbled")
    _awaited(lambda: MPI.Request.Testall(sends))


def _awaited(look):
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        if time.monotonic() > deadline:
            raise NcclError("a call has no partner")
        os.sched_yield()
    return found


cupy.BEFORE_USE[:] = [_before_use]


def _method(function):
    def checked(self, *args):
        if not all(type(arg) is int for arg in args):
            raise TypeError("an integer is required")
        if self.mpi is None:
            raise NcclError("the communicator has ended")
        return function(self, *args)

    return cupy.noted(f"cuda.nccl.NcclCommunicator.{function.__name__}")(checked)


class NcclCommunicator:
    def __init__(self, ndev, commId, rank):
        cupy.CALLS.add(("cuda.nccl.NcclCommunicator", 3, ()))
        if not isinstance(commId, bytes):
            raise TypeError("the id must be bytes")
        if len(commId) != 128:
            raise ValueError("the id must have 128 bytes")
        self.mpi = (MPI.COMM_WORLD if ndev > 1 else MPI.COMM_SELF).Dup()
        device = cupy.cuda.Device(cupy.STATE.device).pci_bus_id
        ids, devices = zip(*self.mpi.allgather((commId, device)), strict=True)
        if (ndev, rank) != (self.mpi.size, self.mpi.rank) or len(set(ids)) > 1:
            raise NcclError("the ranks disagree on their communicator")
        if len(set(devices)) < ndev:
            raise NcclError("NCCL_ERROR_INVALID_USAGE: two ranks are on one device")

    def _queue(self, name, pointers, count, kind, other, stream):
        if count < 0:
            raise OverflowError("can't convert negative value to size_t")
        if stream != cupy.STREAM:
            raise NcclError("the stream is not the current one")
        if not 0 <= other < self.mpi.size:
            raise NcclError("the root or peer is out of range")
        if name == "message" and not _depth:
            raise NcclError("a send or receive outside a group may block for ever")
        source, target = (None if p is None else _Buffer(p, count, kind) for p in pointers)
        apart = source and target and len(set(pointers)) > 1
        if apart and source.overlaps(target.pointer, target.bytes):
            raise NcclError("the buffers overlap without being in place")
        peer, root = (other, None) if name == "message" else (None, other)
        if count or name == "message":
            QUEUE.append(_Call(self, (name, count, kind, root), peer, source, target))

    @_method
    def allReduce(self, sendbuf, recvbuf, count, datatype, op, stream):  # noqa: N802
        if op != NCCL_SUM:
            raise NcclError("only sums are expected")
        self._queue("sum", (sendbuf, recvbuf), count, datatype, 0, stream)

    @_method
    def broadcast(self, sendbuff, recvbuff, count, datatype, root, stream):
        self._queue("broadcast", (sendbuff, recvbuff), count, datatype, root, stream)

    @_method
    def send(self, sendbuf, count, datatype, peer, stream):
        self._queue("message", (sendbuf, None), count, datatype, peer, stream)

    @_method
    def recv(self, recvbuf, count, datatype, peer, stream):
        self._queue("message", (None, recvbuf), count, datatype, peer, stream)

    @_method
    def check_async_error(self):
        return None

    @_method
    def abort(self):
        self.mpi = None

    @_method
    def destroy(self):
        _run_queue()
        self.mpi = None
