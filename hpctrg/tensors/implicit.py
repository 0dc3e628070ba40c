"""The truncated SVD of a chain of tensors that is too large to contract."""

from collections.abc import Sequence

from hpctrg.tensors.contraction import contract
from hpctrg.tensors.decompositions import Split
from hpctrg.tensors.krylov import LinearMap, Sketch, leading_triplets
from hpctrg.tensors.network import legs_by_label
from hpctrg.tensors.program import Hints
from hpctrg.tensors.tensor import Tensor


def split_chain(
    formula: str,
    *factors: Tensor,
    keep: int,
    seed: Sequence[int],
    sketch: Sketch | None = None,
    norm2: float | None = None,
    hermitian: bool = False,
) -> Split:
    """For "ab,bc->c|a", the SVD of the product with rows c and columns a.

    A vector on the columns passes the factors from left to right, and one on the rows from right to
    left. The vectors are dealt over the ranks.
    """
    chain, result = formula.replace(" ", "").split("->")
    terms, (rows, columns) = chain.split(","), result.split("|")
    factors = tuple(factor.whole() for factor in factors)
    legs = legs_by_label(terms, [factor.legs for factor in factors])
    forward = f"#{columns},{','.join(terms)}->#{rows}"
    backward = f"#{rows},{','.join(reversed(terms))}->#{columns}"
    matrix = LinearMap(
        machine=factors[0].machine,
        rows=tuple(legs[c] for c in rows),
        columns=tuple(legs[c] for c in columns),
        is_complex=any(factor.dtype.kind == "c" for factor in factors),
        apply=lambda x: contract(forward, x, *factors, hints=Hints(ranks_split="#", tile="#")),
        apply_transposed=None
        if hermitian
        else lambda y: contract(
            backward, y, *reversed(factors), hints=Hints(ranks_split="#", tile="#")
        ),
        norm2=norm2,
    )
    return leading_triplets(matrix, keep, seed, sketch)
