"""The transfer matrix of a site along one axis, with all other axes closed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpctrg.tensors import Diagonal, Hints, Leg, Tensor, contract
from hpctrg.tensors.legs import tiles


class Transfer(NamedTuple):
    #: On the host. Its plain trace closes the axis periodically.
    matrix: np.ndarray
    leg: Leg

    @classmethod
    def of(cls, t: Tensor) -> "Transfer":
        return cls(Tensor.trace_signs(t.legs[0])[:, None] * t.to_array(), t.legs[0])

    @property
    def trace(self) -> complex:
        return complex(np.trace(self.matrix))

    @property
    def gu_wen_x(self) -> float:
        with np.errstate(all="ignore"):
            return float((np.trace(self.matrix) ** 2 / np.sum(self.matrix * self.matrix.T)).real)

    def leading(self, count: int) -> tuple[list[float], list[int] | None]:
        """The largest eigenvalues in size; and in blocks their charges, less that of the first."""
        if not np.isfinite(self.matrix).all():
            return [], None
        sectors = self.leg.slices.values()
        sizes = np.concatenate([abs(np.linalg.eigvals(self.matrix[at, at])) for at in sectors])
        order, n = np.argsort(-sizes, kind="stable")[:count], self.leg.modulus
        charges = self.leg.flow * (self.leg.charges[order] - self.leg.charges[order[0]])
        centred = (charges + (n - 1) // 2) % n - (n - 1) // 2
        return sizes[order].tolist(), centred.tolist() if n > 1 else None


def transfer_of_halves(u: Tensor, v: Tensor | None, lines: Sequence[Diagonal]) -> Transfer:
    """A mirrored half that is sliced along the open leg is resliced once, a tile at a time."""
    if v or u.cut != u.ndim - 2 or u.ndim == 2:
        return _closed_but_for_the_last(u, v or u.conj(), lines)
    whole = math.prod(u.shape) * u.dtype.itemsize / u.machine.ranks.size
    width = max(1, int(u.shape[0] * u.machine.room / 2 / whole))
    matrix = np.zeros(())
    for span in u.machine.arrays.loop(tiles(u.legs[0].span, width)):
        part = u.part(0, span).sliced(-1)
        first = lines[0].within(span)
        matrix = matrix + _closed_but_for_the_last(part, part.conj(), (first, *lines[1:])).matrix
    return Transfer(matrix, u.legs[-2])


def _closed_but_for_the_last(u: Tensor, v: Tensor, lines: Sequence[Diagonal]) -> Transfer:
    """Sliced along a summed leg, only the D x D sum travels."""
    closed = "uvw"[: u.ndim - 2]
    over = "a" if u.cut is None or u.cut == len(closed) else f"{closed}ia"[u.cut]
    weights = dict(zip(closed + "ia", lines, strict=True))
    hints = Hints(ranks_split=over, tile=closed)
    return Transfer.of(contract(f"{closed}ia,{closed}ja->ij", u, v, weights=weights, hints=hints))
