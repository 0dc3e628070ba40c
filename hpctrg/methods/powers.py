"""The last open axis: a site is a matrix, and a step squares it.

i -[ upper ]- m -[ lower ]- j
"""

from hpctrg.methods.method import Cells, Method
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import CanonicalSite, WholeSite
from hpctrg.tensors import Diagonal, Tensor, contract


def _joined(u: Tensor, v: Tensor, lower: Tensor, weights: dict[str, Diagonal]) -> Tensor:
    return contract("ia,(ma,mb)->ib", u, v, lower, weights=weights)


def merge_halves(cells: Cells[CanonicalSite], step: StepSettings) -> dict[str, CanonicalSite]:
    sites = {}
    for name in list(cells):
        upper, lower = cells.pop(name)
        call = (upper.u, upper.backward, lower.u, {"a": upper.s, "m": upper.signs[0]})
        (forward,) = step.layout.run("contraction", _joined, [call])
        sites[name] = CanonicalSite.of_halves([forward, lower.backward], lower.s, upper.signs, step)
    return sites


def merge_whole(cells: Cells[WholeSite], step: StepSettings) -> dict[str, WholeSite]:
    with step.layout.machine.stage("contraction"):
        return {
            name: WholeSite(upper.s, contract("im,mj->ij", upper.t.whole(), lower.t.whole()))
            for name, (upper, lower) in cells.items()
        }


OF_HALVES = Method(dims=(1,), form=CanonicalSite, merge=merge_halves)
OF_WHOLE = Method(dims=(1,), form=WholeSite, merge=merge_whole)
