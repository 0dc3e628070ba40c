"""The forms in which the schemes hold a site tensor T[i1..id, j1..jd]."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hpctrg.methods.method import StepSettings
from hpctrg.tensors import Diagonal, Hints, Tensor, contract, gram
from hpctrg.tensors.decompositions import split_all

Part = Tensor | Diagonal


@dataclass(frozen=True)
class Site(ABC):
    #: The spectrum of the last truncation that made this site.
    s: Diagonal

    @abstractmethod
    def normalized(self) -> tuple["Site", float]:
        """The site with entries of order one, and the log of the factor taken out (-inf for 0)."""

    @abstractmethod
    def rotated(self, step: StepSettings) -> "Site":
        """With its axes in the order (2..d, 1)."""

    @abstractmethod
    def transfer(self) -> np.ndarray:
        """The matrix on the last axis that is left when all other axes are closed."""

    def parts(self) -> dict[str, Part]:
        """Everything that it holds, by name."""
        found: dict[str, Part] = {}
        for name, value in ((f.name, getattr(self, f.name)) for f in fields(self)):
            if isinstance(value, tuple):
                found |= {f"{name}.{n}": item for n, item in enumerate(value)}
            elif value is not None:
                found[name] = value
        return found

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The tensors of the class's formula, dense, under their capital letters."""
        return {n.upper(): t.to_array() for n, t in self.parts().items() if isinstance(t, Tensor)}

    @classmethod
    def from_parts(cls, parts: dict[str, Part]) -> "Site":
        arguments: dict[str, Any] = {}
        for name, part in sorted(parts.items()):
            group, dot, _ = name.partition(".")
            arguments[group] = (*arguments.get(group, ()), part) if dot else part
        return cls(**arguments)


@dataclass(frozen=True)
class CanonicalSite(Site):
    """T = sum_a U[i1..id, a] s[a] V[j1..jd, a], with U and V isometric.

    With the mirror symmetry V is conj(U) and is not stored. The signs that tell the two halves
    apart then stay on the lines: s is signed, and each bond of the lattice carries `signs[axis]`.
    """

    u: Tensor
    signs: tuple[Diagonal, ...]
    v: Tensor | None = None

    @property
    def backward(self) -> Tensor:
        return self.v or self.u.conj()

    def to_arrays(self) -> dict[str, np.ndarray]:
        """All signs go into V."""
        v = self.backward
        for axis, signs in enumerate((*self.signs, self.s.map(np.sign))):
            v = v.scaled(axis, signs)
        return {"U": self.u.to_array(), "s": abs(self.s.values), "V": v.to_array()}

    def normalized(self) -> tuple["CanonicalSite", float]:
        norm = self.s.largest
        return replace(self, s=self.s.map(lambda s: s / (norm or 1))), _log(norm)

    def rotated(self, step: StepSettings) -> "CanonicalSite":
        dim = len(self.signs)
        axes = (*range(1, dim), 0, dim)
        v = self.v and self.v.transpose(*axes)
        return CanonicalSite(self.s, self.u.transpose(*axes), (*self.signs[1:], self.signs[0]), v)

    def transfer(self) -> np.ndarray:
        closed = "uvw"[: len(self.signs) - 1]
        weights = dict(zip(closed + "a", (*self.signs[:-1], self.s), strict=True))
        formula = f"{closed}ia,{closed}ja->ij"
        t = contract(
            formula,
            self.u,
            self.backward,
            weights=weights,
            hints=Hints(ranks_split="a", tile=closed),
        )
        return self.signs[-1].values[:, None] * t.to_array()


@dataclass(frozen=True)
class WholeSite(Site):
    """T as one tensor."""

    t: Tensor

    @classmethod
    def of(cls, site: CanonicalSite, step: StepSettings) -> "WholeSite":
        i, j = "iuvw"[: len(site.signs)], "jxyz"[: len(site.signs)]
        t = contract(
            f"{i}a,{j}a->{i}{j}",
            site.u,
            site.backward,
            weights={"a": site.s},
            hints=Hints(large=True),
        )
        return cls(site.s, t)

    def normalized(self) -> tuple["WholeSite", float]:
        norm = frobenius_norm(self.t)
        return WholeSite(self.s, self.t.times(1 / (norm or 1))), _log(norm)

    def rotated(self, step: StepSettings) -> "WholeSite":
        dim = self.t.ndim // 2
        axes = (*range(1, dim), 0)
        return WholeSite(self.s, self.t.transpose(*axes, *(dim + axis for axis in axes)))

    def transfer(self) -> np.ndarray:
        t, closed = self.t, self.t.ndim // 2 - 1
        i, j = "uvw"[:closed], "xyz"[:closed]
        deltas = [
            Tensor.from_array(t.machine, np.eye(leg.dim), (leg.dual, leg))
            for leg in t.legs[:closed]
        ]
        pairs = ",".join(map("".join, zip(i, j, strict=True)))
        return contract(f"{i}i{j}j,{pairs}->ij", t, *deltas, hints=Hints(tile="ji")).to_array()


@dataclass(frozen=True)
class ChainSite(Site):
    """T = A[i2, i3, a] B[a, i1, b] C[b, j1, c] E[c, j2, j3], in three dimensions."""

    a: Tensor
    b: Tensor
    c: Tensor
    e: Tensor

    @classmethod
    def of(cls, site: CanonicalSite, step: StepSettings) -> "ChainSite":
        half = site.s.map(np.sqrt)
        return cls._split(site.s, site.u.scaled(3, half), site.backward.scaled(3, half), step)

    @classmethod
    def _split(
        cls, s: Diagonal, forward: Tensor, backward: Tensor, step: StepSettings
    ) -> "ChainSite":
        """From the halves [i1, i2, i3, b] and [j1, j2, j3, b]."""
        halves = [t.transpose(1, 2, 0, 3) for t in (forward, backward)]
        splits = split_all(halves, 2, step.bond_dim)
        step.report("triad", *(split.discarded for split in splits))
        (a, b), (e, c) = (split.balanced() for split in splits)
        return cls(s, a, b.transpose(2, 0, 1), c.transpose(1, 0, 2), e.transpose(2, 0, 1))

    def normalized(self) -> tuple["ChainSite", float]:
        tensors = (self.a, self.b, self.c, self.e)
        norms = [frobenius_norm(t) for t in tensors]
        scaled = (t.times(1 / (norm or 1)) for t, norm in zip(tensors, norms, strict=True))
        return ChainSite(self.s, *scaled), sum(map(_log, norms))

    def rotated(self, step: StepSettings) -> "ChainSite":
        forward = contract("uva,aib->uvib", self.a, self.b)
        backward = contract("bjc,cxy->xyjb", self.c, self.e)
        return self._split(self.s, forward, backward, step)

    def transfer(self) -> np.ndarray:
        return contract("uia,(amb,bmc),cuj->ij", self.a, self.b, self.c, self.e).to_array()


SITES: dict[str, type[Site]] = {"halves": CanonicalSite, "whole": WholeSite, "chain": ChainSite}


def frobenius_norm(t: Tensor) -> float:
    labels = "abcdefgh"[: t.ndim]
    kept = labels[1] if t.cut == 0 else labels[0]
    squares = gram(f"{labels}->{kept}", t, hints=Hints(tile=labels.replace(kept, "")[:2]))
    return float(abs(np.trace(squares.to_array())) ** 0.5)


def _log(norm: float) -> float:
    return math.log(norm) if norm else -math.inf
