"""Reading the leading spectrum of the transfer matrix along the last axis."""

import math

from hpctrg.flow.history import History, Spectrum
from hpctrg.methods.method import Can, Scheme
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import ChainSite, Site
from hpctrg.methods.transfer import Transfer

#: The eigenvalues that are kept of each step, and of each spectrum along the last axis.
SHOWN, KEPT = 8, 40


def ratios(transfer: Transfer) -> list[float]:
    sizes, _ = transfer.leading(SHOWN)
    return [size / (sizes[0] or 1) for size in sizes] + [0.0] * (SHOWN - len(sizes))


def along_time(
    site: Site, method: Scheme, axes: list[int], history: History, step: StepSettings
) -> Spectrum | None:
    """None once that axis is closed, and while a scheme has the lattice turned by 45 degrees."""
    dim, steps = len(axes) + len(history.closed), len(history.schedule)
    if Can.DOUBLE_ANY_AXIS not in method.can:  # two steps turn it by 90 degrees
        axes = {0: [0, 1], 2: [1, 0]}.get(steps % 4, [])
    if dim - 1 not in axes:
        return None
    site = site.canonical(step) if isinstance(site, ChainSite) else site
    with step.layout.machine.stage("measurement"):
        for _ in range((axes.index(dim - 1) + 1) % len(axes)):
            site = site.rotated(step)
        sizes, charges = site.transfer().leading(KEPT)
    if not any(sizes):
        return None
    return Spectrum(
        lengths=[2 ** history.schedule.count(axis) for axis in range(dim)],
        log_leading=history.log_norms[""] + math.log(sizes[0]) * 0.5**steps,
        ratios=[size / sizes[0] for size in sizes],
        charges=charges,
    )
