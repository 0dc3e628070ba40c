"""One site, or the cell of two, closed with a message on all its legs but one or two.

Legs are counted i1..id, j1..jd, so leg x faces leg x + d. A message is a vector on its leg.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np

from hpctrg.correction.halves import Reader
from hpctrg.first_tensor.product_factor import ProductFactor
from hpctrg.platform.arrays import host_svd

Messages = list[np.ndarray]
#: The cluster with the given legs open, in rising order, and all others closed.
Closer = Callable[..., np.ndarray]
#: A message on a pair of legs is a matrix of low rank. This many of its terms are read.
PAIR_RANK = 12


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
        def half(side: int, legs: tuple[int, ...]) -> np.ndarray:
            own = range(side * dim, (side + 1) * dim)
            if len(legs) < 2:  # two legs stay open in a reading, so that several share it
                pair = next(p for p in (own[:2], own[-2:]) if set(legs) <= set(p))
                both = half(side, tuple(pair)).reshape(*(self.sizes[x % dim] for x in pair), -1)
                for n in (1, 0):
                    if pair[n] not in legs:
                        both = np.tensordot(messages[pair[n]], both, (0, n))
                return both.reshape(-1, both.shape[-1])
            found = self.read(side, [None if x in legs else messages[x][:, None] for x in own])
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

        def parts(side: int, legs: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
            """outer[open legs, k, a] and inner[open legs, k, m, b] of the F's or of the B's."""
            end, across = side * dim, range(side * dim + 1, (side + 1) * dim)
            ends = (None if end in legs else messages[end][:, None], None)
            maps = [[None if x in legs else pairs[x][n ^ side] for x in across] for n in (0, 1)]
            outer, inner = (self.read(side, [e, *m]) for e, m in zip(ends, maps, strict=True))
            kept = [x - end for x in across if x in legs]
            summed = [x - end for x in across if x not in legs]
            count = math.prod(outer.shape[n] for n in summed)
            outer = outer.transpose(0, *kept, *summed, dim)
            inner = inner.transpose(*kept, *summed, 0, dim)
            return outer.reshape(-1, count, outer.shape[-1]), inner.reshape(
                -1, count, *inner.shape[-2:]
            )

        def block(side: int, legs: tuple[int, ...]) -> np.ndarray:
            """[the open leg, (a, m, b)], with a in the upper site. At most one leg is open."""
            outer, inner = parts(side, legs)
            (n, k, a), (count, _, m, b) = outer.shape, inner.shape
            found = np.empty((count, n, b, m, a) if side else (n, count, a, m, b), outer.dtype)
            for state, matrix in enumerate(inner.reshape(count, k, -1)):
                piece = (outer.transpose(0, 2, 1).reshape(-1, k) @ matrix).reshape(n, a, m, b)
                found[state if side else np.s_[:, state]] = (
                    piece.transpose(0, 3, 2, 1) if side else piece
                )
            return found.reshape(n * count, -1)

        whole = cache(lambda side: block(side, ()))
        latest: dict[tuple[int, ...], np.ndarray] = {}

        def closed(*legs: int) -> np.ndarray:
            own = [tuple(x for x in legs if x // dim == side) for side in (0, 1)]
            if not legs:
                return (whole(0) @ whole(1).T)[0, 0]
            if all(own):
                if own[0] not in latest:  # a block is as large as a half, so only one is kept
                    latest.clear()
                    latest[own[0]] = block(0, own[0])
                return latest[own[0]] @ block(1, own[1]).T
            latest.clear()
            side = int(bool(own[1]))
            outer, inner = parts(side, legs)
            rest = whole(1 - side).reshape(outer.shape[-1], *inner.shape[-2:])
            inner = np.tensordot(inner, rest.T if side else rest, ((2, 3), (1, 2)))
            found = _paired(
                np.tensordot(outer, inner, ((1, 2), (1, 2))), legs, side, self.site_sizes
            )
            return found.reshape([self.sizes[x % dim] for x in legs])

        return closed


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
