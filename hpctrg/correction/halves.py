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
        #: The axes of a tile. A product reaches the legs at either end without a copy.
        self.axes = (0, t.ndim - 1, *range(1, t.ndim - 1))
        #: In tiles of the inner line, so that a reading makes no large array but its result.
        self.tiles = []
        for span in tiles(t.legs[-1].span, max(1, width)):
            part = t.part(t.ndim - 1, span)
            shape = tuple(part.local_shape[n] for n in self.axes)
            self.tiles.append(self.arrays.empty(shape, self.dtype))
            fill_dense(self.tiles[-1], part, self.axes)

    def mapped(self, maps: Maps) -> np.ndarray:
        """Collective. In memory the open transverse legs come first, then the mapped ones."""
        matrices = {
            n: self.arrays.upload((m[self.states] if n == self.cut else m).T.astype(self.dtype))
            for n, m in enumerate(maps)
            if m is not None
        }
        shape = [matrices[n].shape[0] if n in matrices else d for n, d in enumerate(self.shape)]
        order = (*sorted(range(1, len(maps)), key=matrices.__contains__), 0, len(maps))
        memory = np.zeros([shape[n] for n in order], self.dtype)
        found, start = memory.transpose(np.argsort(order)), 0
        is_whole = self.cut in matrices or self.machine.ranks.size == 1
        here = slice(None) if is_whole else self.states
        for tile in self.tiles:
            found[..., here, start : start + tile.shape[1]] = self._mapped(tile, matrices)
            start += tile.shape[1]
        if self.machine.ranks.size > 1:
            total = self.arrays.upload(memory)
            self.machine.ranks.sum(total)
            memory[...] = self.arrays.download(total)
        return found

    def _mapped(self, x: Array, matrices: dict[int, Array]) -> np.ndarray:
        axes, waiting = list(self.axes), dict(matrices)
        if 0 in waiting:
            rest = x.reshape((x.shape[0], math.prod(x.shape[1:])))
            x = self.arrays.matmul(waiting.pop(0), rest).reshape((len(matrices[0]), *x.shape[1:]))
        while waiting:
            if axes[-1] not in waiting:
                order = sorted(range(len(axes)), key=lambda n: axes[n] in waiting)
                moved = self.arrays.empty(tuple(x.shape[n] for n in order), self.dtype)
                self.arrays.copy(moved, x.transpose(tuple(order)))
                x, axes = moved, [axes[n] for n in order]
            # The product takes the last leg to the front.
            matrix, rest = waiting.pop(axes[-1]), x.reshape((math.prod(x.shape[:-1]), x.shape[-1]))
            x = self.arrays.matmul(matrix, rest.T).reshape((len(matrix), *x.shape[:-1]))
            axes = [axes[-1], *axes[:-1]]
        return self.arrays.download(x).transpose(np.argsort(axes))
