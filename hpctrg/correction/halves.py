"""Reading the halves of a site with most of their legs closed. The halves stay in their slices."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from hpctrg.platform.arrays import Array
from hpctrg.tensors import Tensor
from hpctrg.tensors.legs import tiles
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


def with_mirror_image(read: Reader, lines: Sequence[np.ndarray]) -> Reader:
    """From a reader of the forward half. The backward one is its conjugate, times `lines`."""

    def both(side: int, maps: Maps) -> np.ndarray:
        if not side:
            return read(0, maps)
        pairs = zip(maps, lines, strict=False)
        found = read(0, [None if m is None else m.conj() * w[:, None] for m, w in pairs])
        for axis in (n for n, m in enumerate([*maps, None]) if m is None):
            found *= lines[axis].reshape(-1, *[1] * (len(maps) - axis))
        return found.conj()

    return both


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
        width = self.arrays.tile_bytes // 64 // max(1, math.prod(t.local_shape[:-1]))
        #: In tiles of the inner line, so that a reading makes no large array.
        self.tiles = []
        for span in tiles(t.legs[-1].span, max(1, width)):
            part = t.part(t.ndim - 1, span)
            self.tiles.append(self.arrays.empty(part.local_shape, self.dtype))
            fill_dense(self.tiles[-1], part, tuple(range(t.ndim)))

    def mapped(self, maps: Maps) -> np.ndarray:
        """Collective. The narrowest maps go first, and the sliced leg is made whole last."""
        given = {
            n: m[self.states] if n == self.cut else m for n, m in enumerate(maps) if m is not None
        }
        matrices = {
            axis: self.arrays.upload(given[axis].T.astype(self.dtype))
            for axis in sorted(given, key=lambda axis: given[axis].shape[1])
        }
        found = np.concatenate([self._mapped(tile, matrices) for tile in self.tiles], axis=-1)
        if self.machine.ranks.size == 1:
            return found
        if self.cut not in matrices:
            own, shape = found, list(found.shape)
            shape[self.cut] = self.shape[self.cut]
            found = np.zeros(shape, self.dtype)
            found[..., self.states, :] = own
        total = self.arrays.upload(np.array(found, order="C"))
        self.machine.ranks.sum(total)
        return self.arrays.download(total)

    def _mapped(self, x: Array, matrices: dict[int, Array]) -> np.ndarray:
        labels = list(range(len(self.shape)))
        for axis, matrix in matrices.items():
            x, labels = self._first(x, labels, axis)
            flat = x.reshape((x.shape[0], math.prod(x.shape[1:])))
            x = self.arrays.matmul(matrix, flat).reshape((matrix.shape[0], *x.shape[1:]))
            if matrix.shape[0] == 1:  # a leg of one state moves for free
                x, labels = x.reshape((*x.shape[1:], 1)), [*labels[1:], axis]
        return self.arrays.download(x).transpose(np.argsort(labels))

    def _first(self, x: Array, labels: list[int], axis: int) -> tuple[Array, list[int]]:
        if labels[0] == axis:
            return x, labels
        order = sorted(range(len(labels)), key=lambda n: labels[n] != axis)
        moved = self.arrays.empty(tuple(x.shape[n] for n in order), self.dtype)
        self.arrays.copy(moved, x.transpose(tuple(order)))
        return moved, [labels[n] for n in order]
