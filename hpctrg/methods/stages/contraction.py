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
from hpctrg.tensors.bands import LightPairs, contract_by_weight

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
    e: Tensor, f: Tensor, i: Tensor, j: Tensor, *m: Tensor, light: LightPairs | None = None
) -> Tensor:
    """(E M4 F)(I M2 J M3), in O(r^2 D^7), with less care for the `light` pairs (A, X).

    Tiles of A keep both factors far below r^2 D^4.
    """
    formula = "((iAwa,wnp),aXng),((uvA,ulj),(lmX,vmk))->ijkpg"
    operands = (e, m[2], f, i, m[0], j, m[1])
    hints = Hints(ranks_split="i", tile_if_short="g", tile="Ai", stack_on="A", large=True)
    if light is None:
        return contract(formula, *operands, hints=hints)
    return contract_by_weight(formula, *operands, pair="AX", light=light, hints=hints)
