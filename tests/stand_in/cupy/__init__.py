"""A strict stand-in for CuPy, computing on the host.

It has only what hpctrg uses, and refuses what CuPy refuses: host arrays as operands, implicit
conversion to NumPy, and operands of 2^31 elements. Like cuSOLVER it returns Fortran-ordered factors
and fails in silence. Fresh memory holds NaN. Every call is noted in CALLS, for comparison with the
signatures of the real package.

STAND_IN_DEVICES lists the bus ids of the visible devices; `{rank}` in it stands for the MPI rank.
"""

import functools
import os
import sys
import types
import weakref

import numpy

__version__ = "stand-in"
CALLS = set()
#: Routine name -> a function that spoils its host result.
FAULTS = {}
STATE = types.SimpleNamespace(
    device=0, used=0, pool=0, pending=False, linalg="ignore", downloads=[], pinned=[]
)
#: By address, the arrays whose pointer was taken.
POINTED = {}
#: Called before memory is used or the stream is waited for. NCCL's queue hooks in here.
BEFORE_USE = []
STREAM = 7


def noted(name):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            CALLS.add((name, len(args), tuple(sorted(kwargs))))
            return function(*args, **kwargs)

        return wrapper

    return decorate


def _host(value):
    """The memory behind an operand."""
    if isinstance(value, ndarray):
        if value.device != STATE.device:
            raise ValueError("the array is on another device")
        for hook in BEFORE_USE:
            hook(value.memory)
        return value.memory
    if isinstance(value, (int, float, complex, numpy.generic)):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def _release(size):
    STATE.used -= size


def _wrap(memory):
    memory = numpy.asarray(memory)
    if memory.base is None:
        STATE.used += memory.nbytes
        STATE.pool = max(STATE.pool, STATE.used)
        weakref.finalize(memory, _release, memory.nbytes)
    STATE.pending = True
    return ndarray(memory)


def _plain_index(index):
    for part in index if isinstance(index, tuple) else (index,):
        if not (part is Ellipsis or isinstance(part, (int, slice))):
            raise TypeError("only plain slices are safe on large device arrays")
        if isinstance(part, slice) and (part.step or 1) < 0:
            raise TypeError("reversed views have been mishandled")
    return index


class ndarray:  # noqa: N801
    __array_ufunc__ = None

    def __init__(self, memory):
        self.memory, self.device = memory, STATE.device

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    @property
    def __cuda_array_interface__(self):
        """What a GPU-aware MPI reads. It does not wait for the stream, and it ignores strides."""
        if not os.environ.get("STAND_IN_GPU_AWARE"):
            raise SystemError("this MPI is not GPU-aware, and would crash")
        if STATE.pending or not self.memory.flags.c_contiguous:
            raise SystemError("MPI was handed an unsynchronized or disordered array")
        return self.memory.__array_interface__ | {"strides": None}

    def __getitem__(self, index):
        return _wrap(_host(self)[_plain_index(index)])

    def __setitem__(self, index, value):
        if numpy.iscomplexobj(_host(value)) and self.dtype.kind != "c":
            raise TypeError("a complex value would lose its imaginary part")
        _host(self)[_plain_index(index)] = _host(value)
        STATE.pending = True

    @property
    def data(self):
        CALLS.add(("ndarray.data", None, ()))
        POINTED[self.memory.ctypes.data] = weakref.ref(self)
        return types.SimpleNamespace(ptr=self.memory.ctypes.data if self.memory.size else 0)

    @noted("ndarray.get")
    def get(self, out):
        self._matches(out)
        out[...] = _host(self)

    @noted("ndarray.set")
    def set(self, arr):
        self._matches(arr)
        _host(self)[...] = arr
        STATE.pending = True

    def _matches(self, other):
        if (other.shape, other.dtype) != (self.shape, self.dtype):
            raise TypeError("a copy to or from the host needs the same shape and type")
        if not self.memory.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")

    def __float__(self):
        return float(self.memory)

    def __len__(self):
        return len(self.memory)

    def __matmul__(self, other):
        return _wrap(_multiply(self, other))

    @noted("ndarray.dot")
    def dot(self, b):
        return _wrap(_multiply(self, b))

    @property
    def T(self):  # noqa: N802
        return _wrap(self.memory.T)


def _attribute(name):
    def get(self):
        CALLS.add((f"ndarray.{name}", None, ()))
        return getattr(self.memory, name)

    return property(get)


def _method(name):
    def call(self, *args, **kwargs):
        operands = [_host(arg) for arg in args] if name.startswith("__") else args
        result = getattr(_host(self), name)(*operands, **kwargs)
        if result is self.memory:
            STATE.pending = True
            return self
        return _wrap(result)

    return noted(f"ndarray.{name}")(call)


for _name in ("shape", "size", "dtype", "itemsize", "ndim", "flags"):
    setattr(ndarray, _name, _attribute(_name))
for _name in ("reshape", "transpose", "conj", "diagonal", "max", "sum"):
    setattr(ndarray, _name, _method(_name))
for _name in ("abs", "add", "sub", "mul", "truediv", "pow", "iadd", "isub", "imul"):
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))


@noted("empty")
def empty(shape, dtype=float):
    return _wrap(numpy.full(shape, numpy.nan, dtype))


@noted("zeros")
def zeros(shape, dtype=float):
    return _wrap(numpy.zeros(shape, dtype))


@noted("asarray")
def asarray(a):
    return a if isinstance(a, ndarray) else _wrap(numpy.array(a, order="K"))


@noted("ascontiguousarray")
def ascontiguousarray(a):
    return a if _host(a).flags.c_contiguous else _wrap(numpy.ascontiguousarray(a.memory))


@noted("asnumpy")
def asnumpy(a):
    STATE.pending = False
    STATE.downloads.append(a.size)
    return numpy.array(_host(a), order="C")


def _multiply(a, b):
    if max(_host(a).size, _host(b).size) >= 2**31:
        raise RuntimeError("CUBLAS_STATUS_NOT_SUPPORTED")
    return a.memory @ b.memory


@noted("matmul")
def matmul(a, b, out):
    if not a.dtype == b.dtype == out.dtype:
        raise TypeError("a product of mixed types copies its operands")
    out[...] = _wrap(FAULTS.get("matmul", lambda result: result)(_multiply(a, b)))
    return out


def _solver(name, is_single=False):
    def solve(a, **options):
        if a.ndim != 2 or options.get("full_matrices", name == "svd"):
            raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")
        if STATE.linalg != "raise":
            raise AssertionError("cuSOLVER's status would be ignored")
        factors = getattr(numpy.linalg, name)(_host(a), **options)
        factors = FAULTS.get(name, lambda *found: found)(*[factors] if is_single else factors)
        factors = tuple(_wrap(numpy.array(factor, order="F")) for factor in factors)
        return factors[0] if is_single else factors

    return noted(f"linalg.{name}")(solve)


linalg = types.SimpleNamespace(
    eigh=_solver("eigh"), svd=_solver("svd"), cholesky=_solver("cholesky", is_single=True)
)


def _visible():
    rank = os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK", "0")
    return os.environ.get("STAND_IN_DEVICES", "bus{rank}").format(rank=rank).split()


@noted("cuda.runtime.getDeviceCount")
def _device_count():
    if not _visible():
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(_visible())


class _Device:
    compute_capability = "70"

    def __init__(self, device):
        names = ("pci_bus_id", "mem_info", "compute_capability")
        CALLS.update((f"cuda.Device.{name}", None, ()) for name in names)
        self.id, self.pci_bus_id, self.mem_info = device, _visible()[device], (2**33, 2**33)

    @noted("cuda.Device.use")
    def use(self):
        STATE.device = self.id


class _Stream:
    @noted("cuda.Stream.synchronize")
    def synchronize(self):
        for hook in BEFORE_USE:
            hook(None)
        STATE.pending = False

    @property
    def ptr(self):
        CALLS.add(("cuda.Stream.null.ptr", None, ()))
        return STREAM

    @property
    def done(self):
        """Work takes a moment: the first look finds it running."""
        CALLS.add(("cuda.Stream.done", None, ()))
        self.looks = getattr(self, "looks", 0) + 1
        if self.looks > 1:
            self.synchronize()
        return self.looks > 1


class _Pool:
    @noted("cuda.MemoryPool.total_bytes")
    def total_bytes(self):
        return STATE.pool

    @noted("cuda.MemoryPool.free_bytes")
    def free_bytes(self):
        return STATE.pool - STATE.used

    @noted("cuda.MemoryPool.get_limit")
    def get_limit(self):
        return 0

    @noted("cuda.MemoryPool.free_all_blocks")
    def free_all_blocks(self):
        STATE.pool = STATE.used


get_default_memory_pool = noted("get_default_memory_pool")(lambda: _Pool())
cuda = sys.modules["cupy.cuda"] = types.ModuleType("cupy.cuda")
sys.modules.pop("cupy.cuda.nccl", None)
vars(cuda).update(
    __path__=[os.path.join(os.path.dirname(__file__), "libraries")],
    Device=noted("cuda.Device")(lambda device: _Device(device)),
    get_current_stream=noted("cuda.get_current_stream")(lambda: _Stream()),
    runtime=types.SimpleNamespace(getDeviceCount=_device_count),
)
