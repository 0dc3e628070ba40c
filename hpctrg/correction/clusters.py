"""One site, or the cell of two, closed with a message on all its legs but one or two.

Legs are counted i1..id, j1..jd, so leg x faces leg x + d. A message is a vector on its leg.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce

import numpy as np

from hpctrg.correction.halves import Reader
from hpctrg.first_tensor.product_factor import ProductFactor
from hpctrg.platform.arrays import host_svd

Messages = list[np.ndarray]
#: The cluster with the given legs open, in rising order, and all others closed.
Closer = Callable[..., np.ndarray]
#: A message on a pair of legs is a matrix of low rank. This many of its terms are read.
PAIR_RANK = 12
_TILES = 7


class Cluster(ABC):
    #: The states of the legs of each axis.
    sizes: list[int]

    @abstractmethod
    def closed_with(self, messages: Messages) -> Closer: ...


class OneSite(Cluster):
    """i.. -[ F ]- a -[ B ]- j.."""

    def __init__(self, read: Reader, sizes: Sequence[int]) -> None:
        self.read, self.sizes = read, list(sizes)

    def closed_with(self, messages: Messages) -> Closer:
        dim = len(self.sizes)

        @cache
        def two_open(side: int, legs: tuple[int, ...]) -> np.ndarray:
            own = range(side * dim, (side + 1) * dim)
            found = self.read(side, [None if x in legs else messages[x][:, None] for x in own])
            return found.reshape(*(self.sizes[x % dim] for x in legs), -1)

        def half(side: int, legs: tuple[int, ...]) -> np.ndarray:
            """Two legs stay open in a reading, so that several share it."""
            own = range(side * dim, (side + 1) * dim)
            pair = tuple(next(p for p in (own[:2], own[-2:], legs) if set(legs) <= set(p)))
            found = two_open(side, pair)
            for n in (1, 0):
                if pair[n] not in legs:
                    found = np.tensordot(messages[pair[n]], found, (0, n))
            return found.reshape(-1, found.shape[-1])

        def closed(*legs: int) -> np.ndarray:
            f, b = (half(side, tuple(x for x in legs if x // dim == side)) for side in (0, 1))
            return (f @ b.T).reshape([self.sizes[x % dim] for x in legs])

        return closed


class Cell(Cluster):
    """Two sites along the first axis. The message on (u, l) is sum_k P[u, k] Q[l, k].

           i
           |
         [ F ]- u
           | a
    u' - [ B ]
           | m
         [ F ]- l
           | b
    l' - [ B ]
           |
           j
    """

    def __init__(self, site: OneSite) -> None:
        self.read, self.site_sizes = site.read, site.sizes
        self.sizes = [site.sizes[0], *(n * n for n in site.sizes[1:])]

    def closed_with(self, messages: Messages) -> Closer:
        dim = len(self.sizes)
        pairs = {x: _terms(m, self.site_sizes[x % dim]) for x, m in enumerate(messages) if x % dim}

        def reading(side: int, legs: tuple[int, ...], is_inner: bool) -> np.ndarray:
            """outer[open legs, k, a] or inner[open legs, k, m, b] of the F's or of the B's."""
            end, across = side * dim, range(side * dim + 1, (side + 1) * dim)
            first = None if is_inner or end in legs else messages[end][:, None]
            maps = [None if x in legs else pairs[x][is_inner ^ side] for x in across]
            found = self.read(side, [first, *maps])
            kept = [x - end for x in across if x in legs]
            summed = [x - end for x in across if x not in legs]
            count, last = math.prod(found.shape[n] for n in summed), found.shape[-1]
            if is_inner:
                return found.transpose(*kept, *summed, 0, dim).reshape(-1, count, len(found), last)
            return found.transpose(0, *kept, *summed, dim).reshape(-1, count, last)

        all_closed = cache(lambda side: reading(side, (), True))

        def parts(side: int, legs: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
            inner = reading(side, legs, True) if any(x % dim for x in legs) else all_closed(side)
            return reading(side, legs, False), inner

        whole = cache(lambda side: _block(*parts(side, ()), side))
        latest = lru_cache(maxsize=1)(lambda legs: parts(0, legs))

        def closed(*legs: int) -> np.ndarray:
            own = [tuple(x for x in legs if x // dim == side) for side in (0, 1)]
            if not legs:
                return (whole(0) @ whole(1).T)[0, 0]
            if all(own):
                return _across(latest(own[0]), parts(1, own[1]))
            latest.cache_clear()
            side = int(bool(own[1]))
            outer, inner = parts(side, legs)
            rest = whole(1 - side).reshape(outer.shape[-1], *inner.shape[-2:])
            inner = np.tensordot(inner, rest.T if side else rest, ((2, 3), (1, 2)))
            found = _paired(
                np.tensordot(outer, inner, ((1, 2), (1, 2))), legs, side, self.site_sizes
            )
            return found.reshape([self.sizes[x % dim] for x in legs])

        return closed


def _block(outer: np.ndarray, inner: np.ndarray, side: int) -> np.ndarray:
    """The F's or the B's as [the open leg, (a, m, b)], with a in the upper site."""
    (n, k, a), (count, _, m, b) = outer.shape, inner.shape
    found = outer.transpose(0, 2, 1).reshape(-1, k) @ inner.reshape(count, k, -1)
    found = found.reshape(count, n, a, m, b).transpose((0, 1, 4, 3, 2) if side else (1, 0, 2, 3, 4))
    return found.reshape(n * count, -1)


def _across(*sides: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """One leg open on either side. A block is as large as a half, so it is made in tiles of m."""
    count = sides[0][1].shape[2]
    width, total = -(-count // _TILES), np.zeros(())
    for start in range(0, count, width):
        f, b = (
            _block(outer, inner[:, :, start : start + width], side)
            for side, (outer, inner) in enumerate(sides)
        )
        total = total + f @ b.T
    return total


def _terms(message: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    u, s, vh = host_svd(message.reshape(size, size))
    # The weights fade out at the cut, so that nothing depends on a choice within a multiplet.
    if len(s) > PAIR_RANK and s[PAIR_RANK] > 0:
        s = s * np.clip(s / s[PAIR_RANK] - 1, 0, 1)
    count = max(1, np.count_nonzero(s > 1e-12 * s[0]))
    return u[:, :count] * s[:count], vh[:count].T


def _paired(t: np.ndarray, legs: tuple[int, ...], side: int, sizes: list[int]) -> np.ndarray:
    """The first two axes, of the outer and the inner tensor, as one with pairs (upper, lower)."""
    across = [sizes[x % len(sizes)] for x in legs if x % len(sizes)]
    count, rest = len(across), t.shape[2:]
    pairs = [1 + n + count * (k ^ side) for n in range(count) for k in (0, 1)]
    t = t.reshape(-1, *across, *across, math.prod(rest))
    return t.transpose(0, *pairs, t.ndim - 1).reshape(-1, *rest)


class FieldSite(Cluster):
    """An uncut `product_site`: one sum over the field's values, with its symmetry as a phase."""

    @staticmethod
    def fits(forward: ProductFactor, backward: ProductFactor) -> bool:
        """Whether the two halves have one value of the field."""
        pairs = ((p, backward.inner[q]) for q, p in forward.inner.items())
        return len(forward.f[0]) == len(backward.f[0]) and all(
            np.count_nonzero(p @ r.T) <= np.count_nonzero(np.sum(p * r, axis=1)) for p, r in pairs
        )

    def __init__(self, forward: ProductFactor, backward: ProductFactor) -> None:
        modulus, q = forward.legs[0].modulus, next(iter(forward.inner))
        self.sizes = [leg.dim for leg in forward.legs[:-1]]
        self.weights = np.diag(forward.inner[q] @ backward.inner[q].T)[:, None] / modulus
        self.f = [*forward.f, *backward.f]
        legs = (*forward.legs[:-1], *backward.legs[:-1])
        self.modulus, self.charges = modulus, [leg.flow * leg.charges for leg in legs]

    def _end(self, x: int, message: np.ndarray) -> np.ndarray:
        """[field, angle]: a leg with its message."""
        starts = np.flatnonzero(np.diff(self.charges[x], prepend=self.modulus))
        by_charge = np.zeros((len(self.weights), self.modulus), complex)
        by_charge[:, self.charges[x][starts]] = np.add.reduceat(self.f[x] * message, starts, axis=1)
        return np.fft.ifft(by_charge, norm="forward")

    def closed_with(self, messages: Messages) -> Closer:
        ends = [self._end(x, message) for x, message in enumerate(messages)]

        def closed(*legs: int) -> np.ndarray:
            others = (end for x, end in enumerate(ends) if x not in legs)
            # [field, total charge of the open legs]
            rest: np.ndarray = np.fft.ifft(
                reduce(np.multiply, others, self.weights), norm="forward"
            )
            rest = rest if np.iscomplexobj(self.f[0]) else rest.real
            if not legs:
                return rest[:, 0].sum()
            f, q, modulus = self.f[legs[0]], self.charges[legs[0]], rest.shape[1]
            if len(legs) == 1:
                return (f * rest[:, q % modulus]).sum(axis=0)
            g, p = self.f[legs[1]], self.charges[legs[1]]
            found = np.empty((len(q), len(p)), rest.dtype)
            for own in np.unique(q):
                found[q == own] = f[:, q == own].T @ (g * rest[:, (own + p) % modulus])
            return found

        return closed
