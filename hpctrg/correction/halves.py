"""Reading the halves of a site with most of their legs closed. The halves stay in their slices."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from hpctrg.platform.arrays import Array
from hpctrg.tensors import Tensor
from hpctrg.tensors.unblocking import fill_dense, states_of

T = TypeVar("T")
#: For each leg of a half, a matrix[state, k] to put on it, or None to leave it open.
Maps = Sequence[np.ndarray | None]
#: read(side, maps) is the dense H[k1..kd, a] of the forward (0) or the backward (1) half.
Reader = Callable[[int, Maps], np.ndarray]


def read_on_first(halves: Sequence[Tensor], work: Callable[[Reader], T]) -> T:
    """Run `work` on the first rank, which so takes every decision, while the others serve it."""
    ranks, slices = halves[0].machine.ranks, [_Slice(half) for half in halves]

    def read(side: int, maps: Maps) -> np.ndarray:
        ranks.announce((side, maps))
        return slices[side].mapped(maps)

    if ranks.rank:
        while request := ranks.announce(None):
            slices[request[0]].mapped(request[1])
        return ranks.announce(None)  # type: ignore[return-value]
    found = work(read)
    ranks.announce(None)
    return ranks.announce(found)


def local_reader(halves: Sequence[Tensor]) -> Reader:
    """For halves that this process holds alone."""
    slices = [_Slice(half) for half in halves]
    return lambda side, maps: slices[side].mapped(maps)


class _Slice:
    """This rank's part of a half, without its blocks, since a message may carry charge."""

    def __init__(self, t: Tensor) -> None:
        self.machine, self.arrays, self.shape = t.machine, t.machine.arrays, t.shape
        t = t.sliced(t.ndim - 2)
        self.cut, self.dtype = t.ndim - 2, t.machine.dtype(t.dtype.kind == "c")
        self.states = states_of(t.legs[self.cut], t.held(self.cut))
        self.dense = self.arrays.empty(t.local_shape, self.dtype)
        fill_dense(self.dense, t, tuple(range(t.ndim)))

    def mapped(self, maps: Maps) -> np.ndarray:
        """Collective. The narrowest maps go first, and the sliced leg is made whole last."""
        arrays, x, labels = self.arrays, self.dense, list(range(len(self.shape)))
        widths = {axis: m.shape[1] for axis, m in enumerate(maps) if m is not None}
        for axis in sorted(widths, key=widths.__getitem__):
            matrix = np.asarray(maps[axis])[self.states if axis == self.cut else slice(None)]
            x, labels = self._first(x, labels, axis)
            flat = x.reshape((x.shape[0], math.prod(x.shape[1:])))
            x = arrays.matmul(arrays.upload(matrix.T.astype(self.dtype)), flat).reshape(
                (widths[axis], *x.shape[1:])
            )
            if widths[axis] == 1:  # a leg of one state moves for free
                x, labels = x.reshape((*x.shape[1:], 1)), [*labels[1:], axis]
        found = arrays.download(x).transpose(np.argsort(labels))
        if self.machine.ranks.size == 1:
            return found
        if self.cut not in widths:
            own, shape = found, list(found.shape)
            shape[self.cut] = self.shape[self.cut]
            found = np.zeros(shape, self.dtype)
            found[..., self.states, :] = own
        total = arrays.upload(np.array(found, order="C"))
        self.machine.ranks.sum(total)
        return arrays.download(total)

    def _first(self, x: Array, labels: list[int], axis: int) -> tuple[Array, list[int]]:
        if labels[0] == axis:
            return x, labels
        order = sorted(range(len(labels)), key=lambda n: labels[n] != axis)
        moved = self.arrays.empty(tuple(x.shape[n] for n in order), self.dtype)
        self.arrays.copy(moved, x.transpose(tuple(order)))
        return moved, [labels[n] for n in order]
