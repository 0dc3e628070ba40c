"""What the truncations of a flow lose: the estimate before each one, less that after it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpctrg.correction.clusters import PAIR_RANK, Cell, Messages, OneSite
from hpctrg.correction.loops import estimate
from hpctrg.correction.messages import NoFootingError, cell_messages
from hpctrg.correction.reading import first_cluster, site_messages, with_cluster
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


def momenta(dim: int, step: int) -> int:
    """Loops that wind round this many clusters count as well, in error.

    They cancel unless a truncation changes much, as the first ones do, and a chemical potential
    makes them large.
    """
    return 12 if step <= dim else 6


def of_first_tensor(site: FactoredSite) -> Terms:
    """Before its compression, on this process alone."""
    cluster = first_cluster(site)
    count = momenta(len(cluster.sizes), 0)
    found = _or_why_not(lambda: estimate(cluster, site_messages(cluster), count))
    return found if isinstance(found, str) else [found[0] + site.log_scale, *found[1:]]


def of_site(site: CanonicalSite, messages: Messages | str, as_cell: bool, step: int) -> Terms:
    """Of the site that a step has made, or of the two along the first axis that it is to merge."""
    if isinstance(messages, str):
        return messages
    if not site.u.machine.arrays.has_values:
        return _rehearse(site, as_cell)
    count = momenta(len(site.signs), step)

    def terms(one: OneSite) -> np.ndarray:
        if not as_cell:
            return estimate(one, messages, count)
        return estimate(Cell(one), cell_messages(Cell(one), messages, step), count)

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
    matrices = (dim**2 * d**4 + (3 * PAIR_RANK + inner) * d**3 * inner) * as_cell
    machine.arrays.empty(
        ((2 if site.v else 1) * local + matrices,), machine.dtype(site.u.dtype.kind == "c")
    )
    machine.arrays.meter.count_flops(
        800 * local + as_cell * (12000 * local + 2 * dim**2 * d**5 * inner**2)
    )
    return [0.0] * 3


class Loss(NamedTuple):
    """Of one step, per lattice site. Checkpoints hold it as a list."""

    bethe: float
    plaquettes: float
    longer: float
    #: The cell's loops times the discarded weight; and its longer loops, if anything was cut.
    exposed: float
    cut_longer: float
    #: ln Z / V by the estimate of the cell.
    estimate: float = 0.0
    discarded: float = 0.0


def difference(
    before: Terms, after: Terms, log_norms: tuple[float, float], discarded: float, step: int
) -> Terms:
    """A `Loss`, given the logs of the norms per lattice site before the step and after it."""
    if isinstance(before, str) or isinstance(after, str):
        return f"{before if isinstance(before, str) else after} at step {step}"
    old, new = np.multiply(before, 0.5**step), np.multiply(after, 0.5**step)
    old[0], new[0] = old[0] + log_norms[0], new[0] + log_norms[1]
    bethe, plaquettes, longer = old - new
    loss = Loss(
        bethe,
        plaquettes,
        longer,
        exposed=discarded * (abs(old[1]) + abs(old[2])),
        cut_longer=abs(old[2]) * (discarded > 1e-12),
        estimate=old.sum(),
        discarded=discarded,
    )
    return [float(term) for term in loss]


def total(lost: Sequence[Terms], bond_strengths: Sequence[float], weighs: bool) -> Corrected | str:
    """The correction and its error bar, which is empirical: docs/accuracy.md has the evidence."""
    if why_not := next((terms for terms in lost if isinstance(terms, str)), None):
        return why_not
    steps = [Loss(*map(float, terms)) for terms in lost]
    sizes = Loss(*abs(np.array(steps)).sum(axis=0))
    shifts = [step.bethe + step.plaquettes + step.longer for step in steps]
    # A larger D shrinks the differences but hardly the rest, so the exposed loops must count.
    alike = max(bond_strengths) < 2 * min(bond_strengths)
    in_4d = len(bond_strengths) == 4 and alike
    unseen = sizes.longer + (0.25 if in_4d else 0.7) * sizes.exposed
    if weighs and not alike:
        return "with an environment the bar does not hold for axes that are unlike"
    if weighs:  # its cuts look small, yet they take the long loops that the messages do not see
        unseen += (0.3 if in_4d else 1.0) * sizes.cut_longer
    elif in_4d:
        unseen *= 0.7
    error = unseen + 0.05 * (sizes.bethe + sizes.plaquettes) + abs(shifts[-1]) + 1e-6
    return Corrected(sum(shifts) + _crowded_out(steps, shifts), float(error))


def _crowded_out(steps: Sequence[Loss], shifts: Sequence[float]) -> float:
    """The loops that a cut keeps from sharing a bond, and that the site's estimate still counts.

    They show when the next cell's estimate is lower than that of the site. Of such a fall, the
    share that the truncations so far have discarded is put down to them.
    """
    found, intact = 0.0, 1.0
    for step, shift, following in zip(steps, shifts, steps[1:], strict=False):
        intact *= max(0.0, 1 - step.discarded)
        found += (1 - intact) * max(0.0, step.estimate - shift - following.estimate)
    return found
