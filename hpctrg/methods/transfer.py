"""The transfer matrix of a site along one axis, with all other axes closed."""

from typing import NamedTuple

import numpy as np

from hpctrg.tensors import Leg, Tensor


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
