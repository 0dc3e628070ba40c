"""The leading singular triplets of a linear map that is never formed.

Vectors are tensors x[k, ...] whose first leg counts them and whose second is sliced over the
ranks. Inside the solver they are the rows of one matrix per charge sector.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpctrg.errors import NumericalError
from hpctrg.platform.arrays import host_eigh, host_svd
from hpctrg.platform.machine import Machine
from hpctrg.tensors.decompositions import Split
from hpctrg.tensors.legs import Diagonal, Leg, duals
from hpctrg.tensors.subspaces import Basis, Rows, Space
from hpctrg.tensors.tensor import Tensor
from hpctrg.tensors.truncation import LARGEST_LEADING_MULTIPLET, VANISHED, multiplet_ends, truncate

MOST_PASSES = 400
#: A space with few more states than this is taken in one pass.
SMALL_SPACE = 48
#: Passes that a plan counts. Runs take from about 7 (MDTRG) to 25 (overspanning).
TYPICAL_PASSES = 10


@dataclass(frozen=True)
class LinearMap:
    """M[rows, columns], through its action on vectors."""

    machine: Machine
    rows: tuple[Leg, ...]
    columns: tuple[Leg, ...]
    is_complex: bool
    #: x[k, columns] -> sum M[rows, columns] x[k, columns]
    apply: Callable[[Tensor], Tensor]
    #: y[k, rows] -> sum y[k, rows] M[rows, columns]; None if M is Hermitian.
    apply_transposed: Callable[[Tensor], Tensor] | None
    #: The squared Frobenius norm, if it is known.
    norm2: float | None = None


class Sketch(NamedTuple):
    """The randomized SVD as published: a fixed number of columns and of iterations."""

    columns: int
    iterations: int


class _Ritz(NamedTuple):
    """The SVD of one sector of the projected map, by falling magnitude."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray


def leading_triplets(
    matrix: LinearMap, keep: int, seed: Sequence[int], sketch: Sketch | None = None
) -> Split:
    """The truncated SVD, converged or from a fixed sketch. A Hermitian map gives a signed s."""
    solver = _Solver(matrix, keep, seed)
    if not matrix.machine.arrays.has_values:
        return solver.rehearse(sketch)
    if sketch is not None:
        return solver.iterate_sketch(sketch)
    width = solver.first_width()
    # A block finds no more copies of a degenerate value than it has vectors.
    while solver.converge(width) >= width and width <= 2 * keep + LARGEST_LEADING_MULTIPLET:
        width *= 2
    return solver.result()


class _Solver:
    def __init__(self, matrix: LinearMap, keep: int, seed: Sequence[int]) -> None:
        self.matrix, self.keep, self.seed = matrix, keep, seed
        self.machine = matrix.machine
        self.hermitian = matrix.apply_transposed is None
        dtype = self.machine.dtype(matrix.is_complex)
        self.domain = Space(self.machine, duals(matrix.columns), dtype)
        self.range = Space(self.machine, matrix.rows, dtype)
        self.sectors = [q for q in self.domain.sizes if q in self.range.sizes]
        if not self.sectors:
            raise NumericalError(VANISHED)
        self.share = math.ceil(keep / len(self.sectors))
        self.ritz: dict[int, _Ritz] = {}

    def first_width(self) -> int:
        size = max(self.domain.sizes[q] for q in self.sectors)
        return (
            size if size <= 2 * self.share + SMALL_SPACE else max(8, math.ceil(0.75 * self.share))
        )

    def capacity(self, width: int) -> int:
        """Vectors per sector at which the basis is cut back."""
        return 2 * self.share + 5 * width

    def forward(self, x: Rows) -> Rows:
        if not any(m.shape[0] for m in x.values()):
            return self.range.nothing(x)
        return self.range.unpack(self.matrix.apply(self.domain.pack(x)), x)

    def adjoint(self, y: Rows) -> Rows:
        assert self.matrix.apply_transposed is not None
        if not any(m.shape[0] for m in y.values()):
            return self.domain.nothing(y)
        return self.domain.unpack(self.matrix.apply_transposed(self.range.pack(y).conj()).conj(), y)

    def start(self, width: int, capacity: int) -> Rows:
        self.right = Basis(self.domain, self.sectors, capacity)
        self.left = self.right if self.hermitian else Basis(self.range, self.sectors, capacity)
        widths = {q: min(width, self.domain.sizes[q]) for q in self.sectors}
        return self.domain.random(widths, self.seed)

    def converge(self, width: int) -> int:
        """Block Lanczos with thick restarts. Returns the largest degeneracy that it found."""
        capacity = self.capacity(width)
        random = self.start(width, capacity)
        block, _, _ = self.right.orthonormalize(random)
        projected = {q: np.zeros((0, 0), self.domain.dtype) for q in self.sectors}
        for number in range(MOST_PASSES):
            self.right.append(block)
            block, old, new = self.left.orthonormalize(self.forward(block))
            if self.hermitian:
                projected = {q: _grown(projected[q], old[q], True) for q in self.sectors}
            else:
                both = {q: np.vstack([old[q], new[q]]) for q in self.sectors}
                projected = {q: _grown(projected[q], both[q], False) for q in self.sectors}
                self.left.append(block)
                block, _, new = self.right.orthonormalize(self.adjoint(block))
            is_growing = all(m.shape[0] == width for m in block.values())
            if is_growing and number < 4:
                continue  # too early to have converged, so spare the ranks a wait
            self.solve(projected)
            threshold = self.threshold()
            if self.machine.ranks.announce(self.has_converged(new, threshold)):
                return self.largest_degeneracy(threshold)
            self.restart(projected, threshold, width, capacity)
        raise NumericalError(
            f"a truncated SVD has not converged in {MOST_PASSES} passes; "
            "method.eta and method.q run a fixed sketch instead"
        )

    def solve(self, projected: dict[int, np.ndarray]) -> None:
        solve = _hermitian_ritz if self.hermitian else _general_ritz
        found = self.machine.ranks.deal(solve, list(projected.values()))
        self.ritz = dict(zip(projected, found, strict=True))

    def ranked(self) -> np.ndarray:
        return -np.sort(-abs(np.concatenate([r.values for r in self.ritz.values()])))

    def threshold(self) -> float:
        """Values from here up decide the truncation: those kept, and the first one dropped."""
        ranked = self.ranked()
        if not len(ranked):
            return 0.0
        floor = ranked[0] * self.machine.precision.cutoff
        last = max(self.keep, int(multiplet_ends(ranked, self.machine)[0]))
        last = min(last, 2 * self.keep + LARGEST_LEADING_MULTIPLET)
        return float(max(floor, ranked[last] if last < len(ranked) else 0.0))

    def has_converged(self, spill: dict[int, np.ndarray], threshold: float) -> bool:
        largest = float(max(self.ranked(), default=0.0))
        for q, (left, values, _) in self.ritz.items():
            tail = left[len(left) - spill[q].shape[1] :]
            residuals, sizes = np.linalg.norm(spill[q] @ tail, axis=0), abs(values)
            allowed = np.clip(
                1e-5 * sizes, 1e-14 * largest, self.machine.precision.residual * largest
            )
            wanted = int(np.count_nonzero(sizes >= threshold))
            # The next values need only stay clear of the cut.
            allowed[wanted:] = np.maximum(allowed[wanted:], threshold - sizes[wanted:])
            if np.any((residuals > allowed)[: wanted + 2]):
                return False
        return True

    def largest_degeneracy(self, threshold: float) -> int:
        largest = 0
        for q, ritz in self.ritz.items():
            exhausted = self.right.counts[q] >= self.domain.sizes[q]
            for values in () if exhausted else (ritz.values, -ritz.values):
                wanted = values[(values >= threshold) & (values > 0)]
                if len(wanted):
                    sizes = np.diff(multiplet_ends(wanted, self.machine), prepend=0)
                    largest = max(largest, int(sizes.max()))
        return largest

    def restart(
        self, projected: dict[int, np.ndarray], threshold: float, width: int, capacity: int
    ) -> None:
        """Cut each full basis back to its leading Ritz vectors."""
        for q, (left, values, right) in self.ritz.items():
            wanted = int(np.count_nonzero(abs(values) >= threshold))
            if self.right.counts[q] + width > max(capacity, 2 * wanted + 3 * width):
                count = min(len(values), wanted + wanted // 2 + width)
                self.right.rotate(q, right[:, :count])
                if not self.hermitian:
                    self.left.rotate(q, left[:, :count])
                projected[q] = np.diag(values[:count]).astype(self.domain.dtype)

    def iterate_sketch(self, sketch: Sketch) -> Split:
        block = self.start(sketch.columns, 0)
        for _ in range(sketch.iterations):
            left, _, _ = self.left.orthonormalize(self.forward(block))
            block, _, spill = self.right.orthonormalize(self.adjoint(left))
        self.left.append(left)
        self.right.append(block)
        self.solve({q: m.conj().T for q, m in spill.items()})
        return self.result()

    def result(self) -> Split:
        if not len(self.ranked()):  # the map is zero
            one = dict.fromkeys(self.sectors[:1], 1)
            left, right = (space.random(one, self.seed) for space in (self.range, self.domain))
            return self.split(left, np.zeros(1), right, 0.0)
        spectra = {q: ritz.values for q, ritz in self.ritz.items()}
        positions, discarded = truncate(spectra, self.keep, self.machine, total=self.matrix.norm2)
        left = {q: self.left.combine(q, self.ritz[q].left[:, at]) for q, at in positions.items()}
        values = np.concatenate([spectra[q][at] for q, at in positions.items()])
        if self.hermitian:
            return self.split(left, values, left, discarded)
        right = {q: self.right.combine(q, self.ritz[q].right[:, at]) for q, at in positions.items()}
        return self.split(left, values, right, discarded)

    def split(self, left: Rows, values: np.ndarray, right: Rows, discarded: float) -> Split:
        u, v = self.range.pack(left), self.domain.pack(right).conj()
        u, v = (t.transpose(*range(1, t.ndim), 0) for t in (u, v))
        return Split(u, Diagonal(u.legs[-1], values), v, discarded)

    def rehearse(self, sketch: Sketch | None) -> Split:
        """For a plan: the memory of the bases, and the products of a typical number of passes."""
        width, passes = sketch or (self.first_width(), TYPICAL_PASSES)
        capacity = width if sketch else self.capacity(width)
        block = self.start(width, capacity)
        size = max(min(self.domain.sizes[q], self.range.sizes[q]) for q in self.sectors)
        for _ in self.machine.arrays.loop(
            range(passes if sketch else min(passes, size // width + 1))
        ):
            image = self.left.rehearse(self.forward(block))
            if not self.hermitian:
                self.right.rehearse(self.adjoint(image))
        ranks = {q: min(self.domain.sizes[q], self.range.sizes[q], self.keep) for q in self.sectors}
        spectra = {q: 1 / np.arange(1.0, rank + 1) for q, rank in ranks.items()}
        counts = {q: len(at) for q, at in truncate(spectra, self.keep, self.machine)[0].items()}
        left = self.range.empty(counts)
        right = left if self.hermitian else self.domain.empty(counts)
        return self.split(left, 1 / np.arange(1.0, sum(counts.values()) + 1), right, 0.0)


def _grown(projected: np.ndarray, columns: np.ndarray, hermitian: bool) -> np.ndarray:
    """The projected map with new columns, and as many rows as they have."""
    rows, old = projected.shape
    out = np.zeros((len(columns), old + columns.shape[1]), projected.dtype)
    out[:rows, :old], out[:, old:] = projected, columns
    if hermitian:
        out[rows:, :old] = columns[:rows].conj().T
        out = (out + out.conj().T) / 2
    return out


def _empty_ritz(projected: Any) -> _Ritz:
    return _Ritz(projected[:, :0], np.zeros(0), projected.T[:, :0])


def _hermitian_ritz(projected: np.ndarray) -> _Ritz:
    if not projected.size:
        return _empty_ritz(projected)
    values, vectors = host_eigh(projected)
    order = np.argsort(-abs(values), kind="stable")
    vectors = vectors[:, order]
    return _Ritz(vectors, values[order], vectors)


def _general_ritz(projected: np.ndarray) -> _Ritz:
    if not projected.size:
        return _empty_ritz(projected)
    left, values, right = host_svd(projected)
    return _Ritz(left, values, right.conj().T)
