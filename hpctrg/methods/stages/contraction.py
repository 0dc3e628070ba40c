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

from hpctrg.tensors import Hints, Tensor, contract

_ATRG = {
    1: ("(iua,ulj),alg->ijg", "i"),
    2: ("(iuva,ulj),(almg,vmk)->ijkg", "gij"),
    3: ("(iuvwa,ulj),(almng,vmk),wnp->ijkpg", "gkij"),
}


def contract_block(outer: Tensor, inner: Tensor, *m: Tensor) -> Tensor:
    """ATRG, in O(D^(2d+1)). The inner tensor passes round the ranks in tiles of g."""
    formula, tile = _ATRG[len(m)]
    operands = (outer, m[0], inner, *m[1:])
    return contract(
        formula, *operands, hints=Hints(ranks_split="i", tile=tile, tile_growth=2, large=True)
    )


def contract_triad(
    e: Tensor, f: Tensor, i: Tensor, j: Tensor, m2: Tensor, m3: Tensor, m4: Tensor
) -> Tensor:
    """(E M4 F)(I M2 J M3), in O(r^2 D^7). Tiles of A keep both factors far below r^2 D^4."""
    return contract(
        "((iAwa,wnp),aXng),((uvA,ulj),(lmX,vmk))->ijkpg",
        *(e, m4, f, i, m2, j, m3),
        hints=Hints(ranks_split="i", tile_if_short="g", tile="Ai", stack_on="A", large=True),
    )
