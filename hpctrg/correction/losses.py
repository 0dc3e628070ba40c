"""What the truncations of a flow lose: the estimate before each one, less that after it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpctrg.correction.clusters import PAIR_RANK, Cell, Messages, OneSite
from hpctrg.correction.loops import estimate
from hpctrg.correction.messages import NoFootingError, cell_messages, site_messages
from hpctrg.correction.reading import first_cluster, with_cluster
from hpctrg.first_tensor.factors import FactoredSite
from hpctrg.methods.sites import CanonicalSite

#: Later steps weigh so little that they are left as they are.
CORRECTED_STEPS = 10
#: The estimate is that of an infinite lattice.
SHORTEST_AXIS = 16

#: Three terms of ln Z per cluster, or why there are none.
Terms = list[float] | str


class Corrected(NamedTuple):
    shift: float
    error: float


def of_first_tensor(site: FactoredSite) -> Terms:
    """Before its compression, on this process alone."""
    cluster = first_cluster(site)
    found = _or_why_not(lambda: estimate(cluster, site_messages(cluster)))
    return found if isinstance(found, str) else [found[0] + site.log_scale, *found[1:]]


def of_site(site: CanonicalSite, messages: Messages | str, as_cell: bool) -> Terms:
    """Of the site, or of two along its first axis."""
    if isinstance(messages, str):
        return messages
    if not site.u.machine.arrays.has_values:
        return _rehearse(site, as_cell)

    def terms(one: OneSite) -> np.ndarray:
        if not as_cell:
            return estimate(one, messages)
        return estimate(Cell(one), cell_messages(Cell(one), messages))

    return with_cluster(site, lambda one: _or_why_not(lambda: terms(one)))


def _or_why_not(terms: Callable[[], np.ndarray]) -> Terms:
    try:
        with np.errstate(all="ignore"):
            found = terms()
    except NoFootingError as error:
        return str(error)
    except np.linalg.LinAlgError:
        found = np.array([np.nan])
    return found.tolist() if np.isfinite(found).all() else "the sum over loops is singular"


def _rehearse(site: CanonicalSite, as_cell: bool) -> Terms:
    """For a plan: the dense slices, the first rank's matrices, and some tens of sweeps."""
    machine, dim, (*legs, inner) = site.u.machine, len(site.signs), site.u.shape
    d, local = max(legs), int(np.prod(site.u.local_shape))
    matrices = (2 * dim**2 * d**4 + (2 * d * inner + PAIR_RANK * d) * d**2 * inner) * as_cell
    machine.arrays.empty(
        ((4 if site.v else 2) * local + matrices,), machine.dtype(site.u.dtype.kind == "c")
    )
    machine.arrays.meter.count_flops(
        800 * local + as_cell * (12000 * local + 2 * dim**2 * d**5 * inner**2)
    )
    return [0.0] * 3


def difference(before: Terms, after: Terms, log_norm: float, discarded: float, step: int) -> Terms:
    """Per lattice site: the three terms lost, the loops exposed to the cut, and the longer ones.

    `log_norm` was taken out of the site that the truncation left.
    """
    if isinstance(before, str) or isinstance(after, str):
        return f"{before if isinstance(before, str) else after} at step {step}"
    exposed = discarded * (abs(before[1]) + abs(before[2]))
    lost = np.subtract(before, after) - [log_norm, 0, 0]
    return [
        float(term) * 0.5**step for term in (*lost, exposed, abs(before[2]) * (discarded > 1e-12))
    ]


def total(lost: Sequence[Terms], bond_strengths: Sequence[float], weighs: bool) -> Corrected | str:
    """The correction and its error bar, which is empirical: docs/accuracy.md has the evidence."""
    if why_not := next((terms for terms in lost if isinstance(terms, str)), None):
        return why_not
    terms = np.array(lost)
    bethe, plaquettes, longer, exposed = abs(terms).sum(axis=0)[:4]
    later_steps = abs(terms[-1, :3].sum())
    # A larger D shrinks the differences but hardly the rest, so the exposed loops must count.
    alike = max(bond_strengths) < 2 * min(bond_strengths)
    in_4d = len(bond_strengths) == 4 and alike
    unseen = (0.3 if in_4d else 0.7) * exposed
    if weighs and not alike:
        return "with an environment the bar does not hold for axes that are unlike"
    if weighs:  # its cuts look small, yet they take the long loops that the messages do not see
        unseen += (0.3 if in_4d else 1.0) * terms[:, 4].sum()
    error = longer + 0.05 * (bethe + plaquettes) + unseen + later_steps + 1e-6
    return Corrected(float(terms[:, :3].sum()), float(error))
