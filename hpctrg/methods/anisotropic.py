"""The step that ATRG and triad-ATRG share. They differ in how they hold a block of the cell.

    [ A ]-          [ A ]-           [ A ]-+
      | a             | a              |  [M]-          [ Phi ]-         [ U ]-
   -[ B ]           [ X ]-           [ X ]-+               |               |
      | m     ->      | g      ->      |          ->       | g      ->     | s
    [ C ]-         -[ Y ]          +-[ Y ]                 |               |
      | b             | b        -[N]  |               -[ Psi ]         -[ V ]
   -[ D ]          -[ D ]          +-[ D ]

A, X is the upper block and D, Y the lower. With the mirror symmetry the lower block is the
conjugate of the upper, and lists of blocks have one entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from hpctrg.methods.method import PURE, Cells
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import CanonicalSite
from hpctrg.methods.stages.bond_swap import SwapFactor, bond_swap
from hpctrg.methods.stages.squeezers import find_squeezers
from hpctrg.tensors import Diagonal, Tensor

#: A block after the bond swap: its outer tensor, and the two factors of its inner tensor.
Swapped = tuple[Tensor, Tensor, SwapFactor]


#: How a scheme holds one block.
B = TypeVar("B", bound=tuple[Tensor, ...])


@dataclass(frozen=True)
class BlockStages(Generic[B]):
    #: The blocks of a cell, given the blocks of the pure cell unless it is the pure cell.
    form: Callable[[list[Swapped], list[B] | None, StepSettings], list[B]]
    #: For each block of the pure cell, the roots of its pair Gram matrices.
    roots: Callable[[list[B], Diagonal, StepSettings], list[list[Tensor]]]
    contract: Callable[..., Tensor]


def merge(
    scheme: BlockStages[B], cells: Cells[CanonicalSite], step: StepSettings
) -> dict[str, CanonicalSite]:
    layout, signs = step.layout, cells[PURE][0].signs
    blocks: dict[str, list[B]] = {}
    sigma: dict[str, Diagonal] = {}
    for name in list(cells):
        swapped, sigma[name] = _swap(*cells.pop(name), name, step)
        blocks[name] = scheme.form(swapped, blocks.get(PURE), step)
        del swapped

    forward, *backward = scheme.roots(blocks[PURE], sigma[PURE], step)
    call = (forward, backward[0] if backward else None, signs[1:], step.bond_dim)
    (squeezers,) = layout.run("squeezers", find_squeezers, [call])
    step.report("squeezers", squeezers.discarded)
    del forward, backward, call

    sites = {}
    for name in list(blocks):
        halves = _contract(scheme, blocks.pop(name), (squeezers.m, squeezers.n), step)
        site = CanonicalSite.of_halves(
            halves, sigma[name].inverse(), (signs[0], *squeezers.signs), step
        )
        sites[name] = site.rotated(step)
    return sites


def _swap(
    upper: CanonicalSite, lower: CanonicalSite, name: str, step: StepSettings
) -> tuple[list[Swapped], Diagonal]:
    mirrored = upper is lower and upper.v is None
    b = None if mirrored else upper.backward
    keep = step.r_bond * step.bond_dim
    call = (b, upper.s, lower.u, lower.s, upper.signs[0], keep, step.seed, step.sketch)
    ((factors, sigma, discarded),) = step.layout.run("bond swap", bond_swap, [call])
    if name == PURE:
        step.report("bond swap", discarded)
    blocks = [(upper.u, lower.u, factors[0])]
    if b is not None:
        blocks.append((lower.backward, b, factors[1]))
    return blocks, sigma


def _contract(
    scheme: BlockStages[B], blocks: list[B], squeezers: Sequence[list[Tensor]], step: StepSettings
) -> list[Tensor]:
    with step.layout.machine.stage("contraction"):
        return [
            scheme.contract(*step.layout.share_out([*blocks.pop(0), *these]))
            for these in squeezers[: len(blocks)]
        ]


def inner_line(step: StepSettings) -> int:
    return step.r_bond * step.bond_dim
