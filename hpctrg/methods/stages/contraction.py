"""Phi (or Psi): one block of the cell with its squeezers applied.

        i
        |
    [ outer ]- u -+
        | a     [ M ]- k
    [ inner ]- l -+
        |
        g

Each rank holds a slice of the first tensor along i and makes that slice of the result.
"""

import numpy as np

from hpctrg.methods.stages.squeezers import leg_gram
from hpctrg.tensors import Diagonal, Hints, Tensor, contract, gram
from hpctrg.tensors.bands import contract_by_weight
from hpctrg.tensors.decompositions import roots

#: The formula, its tiles, and their size in site tensors. In 3D, narrow tiles make thin products.
_ATRG = {
    1: ("(iua,ulj),alg->ijg", "i", 2),
    2: ("(iuva,ulj),(almg,vmk)->ijkg", "gij", 24),
    3: ("(iuvwa,ulj),(almng,vmk),wnp->ijkpg", "gkij", 2),
}


def contract_block(outer: Tensor, inner: Tensor, *m: Tensor) -> Tensor:
    """ATRG, in O(D^(2d+1)). The inner tensor passes round the ranks in tiles of g."""
    formula, tile, growth = _ATRG[len(m)]
    operands = (outer, m[0], inner, *m[1:])
    return contract(
        formula, *operands, hints=Hints(ranks_split="i", tile=tile, tile_growth=growth, large=True)
    )


def contract_triad(
    e: Tensor, f: Tensor, i: Tensor, j: Tensor, *m: Tensor, left_out: float = 0, rounded: float = 0
) -> Tensor:
    """(E M4 F)(I M2 J M3), in O(r^2 D^7). Light pairs (A, X) may be `left_out` or `rounded`.

    Tiles of A keep both factors far below r^2 D^4.
    """
    formula = "((iAwa,wnp),aXng),((uvA,ulj),(lmX,vmk))->ijkpg"
    operands = (e, m[2], f, i, m[0], j, m[1])
    hints = Hints(ranks_split="i", tile_if_short="g", tile="Ai", stack_on="A", large=True)
    if not (left_out or rounded):
        return contract(formula, *operands, hints=hints)
    pair = dict(zip("AX", line_weights(e, f), strict=True))
    return contract_by_weight(
        formula, *operands, pair=pair, left_out=left_out, rounded=rounded, hints=hints
    )


def line_weights(e: Tensor, f: Tensor) -> list[Diagonal]:
    """What each state of A and of X carries of the block. The triad has them in rising order."""
    (on_a,) = roots([leg_gram(f, 0)])
    found = []
    for g in (gram("iAwa,ap->A", e, on_a, hints=Hints(tile="wi")), leg_gram(f, 1)):
        values = abs(g.to_array().diagonal())
        rising = [np.sort(values[at]) for at in g.legs[0].slices.values()]
        found.append(Diagonal(g.legs[0], np.concatenate(rising)))
    return e.machine.ranks.announce(found)
