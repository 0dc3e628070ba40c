"""Orthonormal bases of vectors that are sliced over the ranks, for the iterative SVD."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpctrg.platform.arrays import Array, host_eigh
from hpctrg.platform.machine import Machine
from hpctrg.tensors import slices
from hpctrg.tensors.blocks import Blocks
from hpctrg.tensors.legs import Leg, fuse
from hpctrg.tensors.tensor import Tensor

#: For each charge sector, a matrix whose rows are this rank's parts of some vectors.
Rows = dict[int, Array]
Small = dict[int, np.ndarray]


class Space:
    """The vectors on some legs, sliced along the first of them."""

    def __init__(self, machine: Machine, legs: tuple[Leg, ...], dtype: np.dtype[Any]) -> None:
        self.machine, self.arrays, self.legs, self.dtype = machine, machine.arrays, legs, dtype
        self.modulus = legs[0].modulus
        self.span = slices.held(machine, legs[0], machine.ranks.rank)
        self.local_legs = (legs[0].part(self.span), *legs[1:])
        self.sizes = {q: part.size for q, part in fuse(legs, self.modulus).items()}
        self.local = fuse(self.local_legs, self.modulus)

    def length(self, q: int) -> int:
        return self.local[q].size if q in self.local else 0

    def empty(self, counts: Mapping[int, int]) -> Rows:
        return {q: self.arrays.empty((n, self.length(q)), self.dtype) for q, n in counts.items()}

    def nothing(self, like: Rows) -> Rows:
        return self.empty(dict.fromkeys(like, 0))

    def random(self, counts: Mapping[int, int], seed: Sequence[int]) -> Rows:
        """A generator for each sector and state of the sliced leg, so ranks do not change it."""
        if not self.arrays.has_values:
            return self.empty(counts)
        out = {q: np.empty((n, self.length(q)), self.dtype) for q, n in counts.items()}
        for q, (charge, start, stop) in itertools.product(counts, self.span):
            views = [
                out[q][:, place].reshape(counts[q], stop - start, math.prod(shape[1:]))
                for key, place, shape in (self.local[q].parts if q in self.local else [])
                if key[0] == charge
            ]
            for n in range(stop - start) if views else ():
                generator = np.random.default_rng([*seed, q, charge, start + n])
                for view in views:
                    view[:, n] = generator.random(view[:, n].shape) - 0.5
        return {q: self.arrays.upload(matrix) for q, matrix in out.items()}

    def pack(self, rows: Rows) -> Tensor:
        counter = self.legs[0].like({q: m.shape[0] for q, m in rows.items()}, -1)
        sectors = {-q % self.modulus: m for q, m in rows.items() if m.size}
        legs = (counter, *self.local_legs)
        data = Blocks(self.arrays, legs, 0, self.dtype, split=1, sectors=sectors)
        cut = 1 if self.machine.ranks.size > 1 else None
        return Tensor(self.machine, (counter, *self.legs), data, tuple(range(len(legs))), cut)

    def unpack(self, t: Tensor, like: Rows) -> Rows:
        t = t.sliced(1)
        axes = tuple(t.order.index(axis) for axis in range(t.ndim))
        sectors = t.data.regrouped(axes, 1, self.dtype).sectors or {}
        absent = self.empty(
            {q: m.shape[0] for q, m in like.items() if -q % self.modulus not in sectors}
        )
        return {q: absent[q] if q in absent else sectors[-q % self.modulus] for q in like}

    def overlaps(self, left: Rows, right: Rows) -> Small:
        """<left_m | right_n> for each sector, on the host of every rank, in one message."""
        shapes = {q: (left[q].shape[0], m.shape[0]) for q, m in right.items()}
        edges = [0, *itertools.accumulate(rows * columns for rows, columns in shapes.values())]
        places = {q: slice(edges[n], edges[n + 1]) for n, q in enumerate(shapes)}
        flat = self.arrays.empty((edges[-1],), self.dtype)
        for q, m in right.items():
            other = m.conj() if self.dtype.kind == "c" else m
            self.arrays.matmul(left[q], other.T, flat[places[q]].reshape(shapes[q]))
        self.machine.ranks.sum(flat)
        found = self.arrays.download(flat).conj()
        return {q: found[places[q]].reshape(shape) for q, shape in shapes.items()}

    def mix(self, rows: Array, coefficients: np.ndarray) -> Array:
        """The vectors sum_m rows[m] coefficients[m, n]."""
        return self.arrays.matmul(self.arrays.upload(coefficients.T.astype(self.dtype)), rows)


class Basis:
    """Orthonormal vectors in each sector, in buffers that are allocated once."""

    def __init__(self, space: Space, sectors: Sequence[int], capacity: int) -> None:
        self.space = space
        self.counts = dict.fromkeys(sectors, 0)
        #: Where the last two blocks start. A Lanczos block overlaps the others by round-off only.
        self.recent = dict.fromkeys(sectors, (0, 0))
        self.buffers = space.empty({q: min(capacity, space.sizes[q]) for q in sectors})

    @property
    def vectors(self) -> Rows:
        return {q: self.buffers[q][:n] for q, n in self.counts.items()}

    def append(self, block: Rows) -> None:
        for q, rows in block.items():
            old, count = self.counts[q], self.counts[q] + rows.shape[0]
            if count > self.buffers[q].shape[0]:
                larger = self.space.empty({q: count + old // 2})[q]
                larger[:old] = self.buffers[q][:old]
                self.buffers[q] = larger
            self.buffers[q][old:count] = rows
            self.counts[q], self.recent[q] = count, (self.recent[q][1], old)

    def combine(self, q: int, coefficients: np.ndarray) -> Array:
        return self.space.mix(self.vectors[q], coefficients)

    def rotate(self, q: int, coefficients: np.ndarray) -> None:
        """Replace the vectors of a sector by fewer combinations of them."""
        self.buffers[q][: coefficients.shape[1]] = self.combine(q, coefficients)
        self.counts[q], self.recent[q] = coefficients.shape[1], (0, 0)

    def orthonormalize(self, block: Rows) -> tuple[Rows, Small, Small]:
        """New orthonormal vectors with block = basis @ old + vectors @ new; and old, new.

        Gram matrices do the work, so that it distributes. They square the condition number, hence
        the repeated passes; a direction that a later pass finds in the basis was round-off.
        """
        space, block = self.space, dict(block)
        old = {q: np.zeros((self.counts[q], m.shape[0]), space.dtype) for q, m in block.items()}
        new = {q: np.eye(m.shape[0], dtype=space.dtype) for q, m in block.items()}
        for attempt in range(5):
            if any(self.counts.values()):
                first = {q: 0 if attempt else self.recent[q][0] for q in block}
                against = {q: self.buffers[q][first[q] : self.counts[q]] for q in block}
                for q, overlap in space.overlaps(against, block).items():
                    block[q] = block[q] - space.mix(against[q], overlap)
                    old[q][first[q] :] += overlap @ new[q]
            grams = list(space.overlaps(block, block).values())
            errors = [gram - np.eye(len(gram)) for gram in grams]
            if attempt and all(abs(error).max(initial=0) < 1e-8 for error in errors):
                # G^(-1/2) to first order is exact here, and has no signs to agree on.
                for q, error in zip(list(block), errors, strict=True):
                    block[q] = space.mix(block[q], np.eye(len(error)) - error / 2)
                    new[q] = new[q] + error / 2 @ new[q]
                break
            solved = space.machine.ranks.deal(_eigenpairs, grams)
            clean = attempt > 0
            for q, (values, vectors) in zip(block, solved, strict=True):
                if attempt:
                    values, vectors = values[values > 1e-14], vectors[:, values > 1e-14]
                    clean = clean and bool(np.all(values > 0.1))
                elif len(values) and values[-1] > 1e-280:
                    values = np.maximum(values, 1e-16 * values[-1])
                else:
                    values, vectors = values[:0], vectors[:, :0]
                block[q] = space.mix(block[q], vectors / values**0.5)
                new[q] = (vectors * values**0.5).conj().T @ new[q]
            if clean:
                break
        return block, old, new

    def rehearse(self, block: Rows) -> Rows:
        """For a plan: the flops and the copies of `orthonormalize` on a basis that is half full."""
        meter = self.space.arrays.meter
        for q, m in block.items():
            vectors = self.buffers[q].shape[0] // 2 + 4 * m.shape[0]
            meter.count_flops(4 * vectors * m.size * (m.itemsize // 8) ** 2)
            meter.count("kernels", 8)
            meter.count("uploads", 4)
        meter.count("downloads", 4)
        return {q: m * 1 * 1 for q, m in block.items()}


def _eigenpairs(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return host_eigh((gram + gram.conj().T) / 2) if gram.size else (np.zeros(0), gram)
