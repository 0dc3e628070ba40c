"""The bond-weighted TRG of Adachi, Okubo and Todo (arXiv:2011.01679). See `trg.py`.

    -[ T ]-    ~    -[ u s^(1-k)/2 ]-( s^k )-[ s^(1-k)/2 v ]-

The factor s^k stays on the new bond, outside the next splitting, and joins the next plaquette.
"""

from hpctrg.methods import trg
from hpctrg.methods.method import PURE, Can, Cells, Method
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import WeightedSite

DEFAULT_WEIGHT = -0.5


def merge(cells: Cells[WeightedSite], step: StepSettings) -> dict[str, WeightedSite]:
    site, k = cells.pop(PURE)[0], step.bond_weight
    first, second = trg.split_both_ways(site.t, step)
    t = trg.plaquette(first, second, step, (1 - k) / 2, site.lines)
    return {PURE: WeightedSite(first.s, t, (first.s.inverse(-k), second.s.inverse(-k)))}


METHOD = Method(dims=(2,), form=WeightedSite, merge=merge, can=Can.NOTHING, keys=("bond_weight",))
