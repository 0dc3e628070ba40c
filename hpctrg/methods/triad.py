"""Triad-ATRG of Sugimoto and Sasaki (arXiv:2507.21909), in O(r^2 D^7). See `anisotropic.py`.

In two dimensions ATRG is already in triad form, and in three the triad gains little, so both run
as ATRG.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hpctrg.methods import anisotropic, atrg
from hpctrg.methods.anisotropic import BlockStages, Swapped
from hpctrg.methods.method import PURE, Cells
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import CanonicalSite
from hpctrg.methods.stages.contraction import contract_triad
from hpctrg.methods.stages.squeezers import Squeezers, triad_gram, triad_roots
from hpctrg.methods.stages.triad_form import Triad, project, triad_form
from hpctrg.tensors import Diagonal, Tensor
from hpctrg.tensors.bands import LightPairs

#: With a smaller r^2 D^7, sorting the pairs by weight costs more than single precision saves.
WORTH_ROUNDING = 5e9


def _form(swapped: list[Swapped], pure: list[Triad] | None, step: StepSettings) -> list[Triad]:
    if pure is None:
        keep = step.r * step.bond_dim
        found = step.layout.run("triad", triad_form, [(*block, keep) for block in swapped])
        step.report("triad", *(block.discarded for block in found))
        step.line_weights = found[0].weights
        return [block.triad for block in found]
    isometries = [(block.i, block.j) for block in pure]
    if len(pure) == 1:
        isometries.append((pure[0].i.conj(), pure[0].j.conj()))
    calls = [(*block, *pair) for block, pair in zip(swapped, isometries, strict=True)]
    return step.layout.run("triad", project, calls)


def _squeezers(
    blocks: list[Triad], sigma: Diagonal, signs: Sequence[Diagonal], step: StepSettings
) -> Squeezers:
    grams = step.layout.run("squeezers", triad_gram, [(block,) for block in blocks])
    others = grams[::-1] if len(blocks) > 1 else [grams[0].conj()]  # O and P change places
    calls = [(block, other, sigma) for block, other in zip(blocks, others, strict=True)]
    return anisotropic.from_roots(step.layout.run("squeezers", triad_roots, calls), signs, step)


def _contract(step: StepSettings, *operands: Tensor) -> Tensor:
    """Pairs that weigh no more than what the triad has discarded need seven digits only.

    Their noise would grow in an ordered phase if it broke a symmetry, as it does without blocks,
    or between opposite charges.
    """
    e, f, _, _, *m = operands
    products = math.prod([*e.shape[:2], *f.shape[1::2], *(t.shape[2] for t in m)])
    if step.may_round and e.legs[0].modulus == 2 and products > WORTH_ROUNDING:
        step.rounded = step.discarded["triad"]
    light = LightPairs(step.line_weights, step.light_pairs, step.rounded)
    return contract_triad(*operands, light=light if light.left_out or light.rounded else None)


def merge(cells: Cells[CanonicalSite], step: StepSettings) -> dict[str, CanonicalSite]:
    if len(cells[PURE][0].signs) < 4:
        return atrg.METHOD.merge(cells, step)
    # Light pairs matter at second order only if the other block is this one's mirror image.
    contract = partial(_contract, step) if cells[PURE][0].v is None else contract_triad
    return anisotropic.merge(BlockStages(_form, _squeezers, contract), cells, step)


METHOD = replace(atrg.METHOD, merge=merge, keys=("r", *atrg.METHOD.keys), default_r=7)
