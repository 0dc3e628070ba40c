"""The minimally decomposed TRG of Nakayama (arXiv:2307.14191), in O(r^2 D^(2d+1)).

                    i
                    |
                  [ U ]- u -+
                    | a     |
           +- p - [ B ]    [ M ]- k          B = V s and A = U s, with rD states on a and b
    K -[ N ]        | m     |
           |      [ A ]- x -+
           |        | b
           +- P - [ V ]
                    |
                    j

The new site is never formed: an iterative SVD passes its vectors through this network. The index
formulas are this project's reconstruction of the method, and the squeezers are oblique.
"""

from hpctrg.methods.method import PURE, Cells, Method
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import CanonicalSite
from hpctrg.methods.stages.cell_squeezers import cell_squeezers, halves_gram
from hpctrg.tensors import Diagonal, Tensor
from hpctrg.tensors.implicit import split_chain

_CELL = {
    2: "PpK,jPb,mpa,mxb,iua,uxk->ik|jK",  # once an axis is closed
    3: "PpK,QqL,jPQb,mpqa,mxyb,iuva,uxk,vyl->ikl|jKL",
    4: "PpK,QqL,RrN,jPQRb,mpqra,mxyzb,iuvwa,uxk,vyl,wzn->ikln|jKLN",
}


def new_site(formula: str, factors: list[Tensor], step: StepSettings) -> dict[str, CanonicalSite]:
    """The leading rD singular triplets of the merged site."""
    with step.layout.machine.stage("splitting"):
        u, s, v, discarded = split_chain(
            formula, *factors, keep=inner_line(step), seed=step.seed, sketch=step.sketch
        )
    step.report("splitting", discarded)
    signs = tuple(Diagonal.ones(leg) for leg in u.legs[:-1])
    return {PURE: CanonicalSite(s, u, signs, v).rotated(step)}


def merge(cells: Cells[CanonicalSite], step: StepSettings) -> dict[str, CanonicalSite]:
    site = cells.pop(PURE)[0]
    dim, u, v = len(site.signs), site.u, site.backward
    site_gram = halves_gram(site)
    m, n, *_ = cell_squeezers(site_gram, site_gram, dim, step)
    return new_site(_CELL[dim], [*n, v, v.scaled(-1, site.s), u.scaled(-1, site.s), u, *m], step)


def inner_line(step: StepSettings) -> int:
    return step.r * step.bond_dim


METHOD = Method(
    dims=(3, 4),
    form=CanonicalSite,
    merge=merge,
    inner_line=inner_line,
    keys=("r", "eta", "q"),
    default_r=4,
)
