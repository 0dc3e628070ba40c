"""A half that is a small network of arrays: a gauge theory's, or one array that a user gave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpctrg.models.halves import Half
from hpctrg.platform.machine import Machine
from hpctrg.tensors import Leg, Tensor


@dataclass(frozen=True)
class Network(Half):
    """A product of small arrays. Each leg is a group of their indices, followed by a matrix."""

    factors: tuple[tuple[np.ndarray, tuple[str, ...]], ...]
    groups: tuple[tuple[str, ...], ...]
    #: For each leg, [the indices of its group, its states].
    maps: tuple[np.ndarray, ...]

    @classmethod
    def of(
        cls,
        factors: Sequence[tuple[np.ndarray, Sequence[str]]],
        groups: Sequence[Sequence[str]],
        charges: Sequence[np.ndarray],
        flow: int,
        modulus: int,
    ) -> "Network":
        """`charges` has the shape of each group. The inner line flows against the legs."""
        legs, maps = [], []
        for axis, q in enumerate(charges):
            flat = q.reshape(-1) % modulus
            sizes = dict(zip(*np.unique(flat, return_counts=True), strict=True))
            legs.append(Leg.of(sizes, -flow if axis == len(charges) - 1 else flow, modulus))
            maps.append(np.eye(q.size)[:, np.argsort(flat, kind="stable")].reshape(*q.shape, -1))
        kept = tuple((array, tuple(labels)) for array, labels in factors)
        return cls(tuple(legs), 0, kept, tuple(map(tuple, groups)), tuple(maps))

    @property
    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, (*self.maps, *(array for array, _ in self.factors))))

    def gram(self, axis: int, host: Machine) -> Tensor:
        terms = [*self.factors, *((a.conj(), _primed(labels)) for a, labels in self.factors)]
        for n, (group, matrix) in enumerate(zip(self.groups, self.maps, strict=True)):
            if n != axis:
                metric = np.tensordot(matrix, matrix.conj(), (-1, -1))
                terms.append((metric, group + _primed(group)))
        group, matrix = self.groups[axis], self.maps[axis].reshape(-1, self.legs[axis].dim)
        raw = _einsum(terms, group + _primed(group)).reshape(len(matrix), -1)
        legs = (self.legs[axis], self.legs[axis].dual)
        return Tensor.from_array(host, matrix.T @ raw @ matrix.conj(), legs)

    def projected(self, axis: int, matrix: Tensor) -> "Network":
        maps = (*self.maps[:axis], self.maps[axis] @ matrix.to_array(), *self.maps[axis + 1 :])
        return replace(self, legs=self._with_leg(axis, matrix.legs[1]), maps=maps)

    def conj(self) -> "Network":
        factors = tuple((array.conj(), labels) for array, labels in self.factors)
        legs, maps = tuple(leg.dual for leg in self.legs), tuple(m.conj() for m in self.maps)
        return Network(legs, -self.charge, factors, self.groups, maps)

    def slab(self, state: int) -> np.ndarray:
        fixed, terms = len(self.legs) - 2, list(self.factors)
        for n, (group, matrix) in enumerate(zip(self.groups, self.maps, strict=True)):
            terms.append((matrix[..., state], group) if n == fixed else (matrix, (*group, f"#{n}")))
        return _einsum(terms, [f"#{n}" for n in range(len(self.legs)) if n != fixed])


def _primed(labels: Sequence[str]) -> tuple[str, ...]:
    return tuple(label + "'" for label in labels)


def _einsum(terms: Sequence[tuple[np.ndarray, Sequence[str]]], result: Sequence[str]) -> np.ndarray:
    import opt_einsum

    interleaved: list[Any] = [item for array, labels in terms for item in (array, list(labels))]
    return np.asarray(opt_einsum.contract(*interleaved, list(result), optimize="auto-hq"))
