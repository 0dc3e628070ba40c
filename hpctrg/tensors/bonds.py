"""The best way to narrow the lines between two parts of a network.

    p -[ f ]- x ---- x -[ b ]- q     ~     p -[ f ]- x -[ M ]- k -(1/s)- k -[ N ]- x -[ b ]- q

f and b are roots of the two parts' Gram matrices on the lines x. With f b = u s v, the pair
M = b conj(v) and N = f conj(u) leaves the best approximation of that rank. No root is inverted.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hpctrg.tensors.contraction import contract
from hpctrg.tensors.implicit import split_leading
from hpctrg.tensors.legs import Diagonal
from hpctrg.tensors.tensor import Tensor


class Lines(NamedTuple):
    """One or two lines x between two parts."""

    forward: Tensor
    #: None if it is the conjugate of `forward`.
    backward: Tensor | None
    #: The diagonal matrix on each line.
    weights: Sequence[Diagonal] = ()
    #: Whether `backward`, and with it N, has the lines in reverse order.
    crossed: bool = True


class Bond(NamedTuple):
    m: Tensor
    n: Tensor
    #: Signed, if the two parts are each other's conjugates.
    s: Diagonal
    discarded: float

    def divided(self, power: float) -> tuple[Tensor, Tensor]:
        """M and N, each divided by |s|^power."""
        factor = self.s.map(abs).inverse(power)
        return self.m.scaled(-1, factor), self.n.scaled(-1, factor)


def best_bonds(all_lines: Sequence[Lines], keep: int) -> list[Bond]:
    """A bond of at most `keep` states for each set of lines."""
    x = "ul"[: all_lines[0].forward.ndim - 1]
    y = x[::-1] if all_lines[0].crossed else x
    parts = [(f, b or f.conj(), dict(zip(x, w, strict=False))) for f, b, w, _ in all_lines]
    products = [contract(f"{x}p,{y}q->pq", f, b, weights=w) for f, b, w in parts]
    mirrored = all_lines[0].backward is None
    splits = split_leading(products, 1, keep, mirrored)
    bonds = []
    for (f, b, w), (u, s, v, discarded) in zip(parts, splits, strict=True):
        m = contract(f"{y}q,qk->{x}k", b, v.conj(), weights=w)
        n = m.conj() if mirrored else contract(f"{x}p,pk->{y}k", f, u.conj(), weights=w)
        bonds.append(Bond(m, n, s, discarded))
    return bonds
