"""Estimates for runs on GPUs, from `plan`'s counts and assumed rates. Nothing here is measured."""

from common import Case, show

from hpctrg.jobs.written_job import WrittenJob
from hpctrg.planning.planner import Planner, Setup
from hpctrg.planning.rates import Rates
from hpctrg.storage.cadence import PAUSE
from hpctrg.values import with_prefix

CASES = [Case("triad", d, 40, r=r) for d in (54, 70, 100) for r in (7, 20)]
CASES.append(Case("triad", 40, 40, r_bond=5))
# GPUs, bytes of each, and the data sheet's double-precision flops per second.
MACHINES = {
    "2 V100, 32 GB": (2, 32e9, 7.8e12),
    "8 A100, 40 GB": (8, 40e9, 19.5e12),
    "64 A100, 80 GB": (64, 80e9, 19.5e12),
}
SHARE_OF_PEAK, DECOMPOSITION_FLOPS, KERNELS, HOST_COPIES, DISK_BYTES = 0.7, 1e12, 1e5, 3e4, 1e9
# Bytes per second into each rank.
TRANSPORTS = {"mpi": 1e9, "nccl": 1e10}


def duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds > 5400 else f"{max(1, seconds / 60):.0f} min"


def estimate(planner: Planner, ranks: int, memory: float, peak: float) -> list[str]:
    plan = planner.plan(Setup(ranks, True, int(0.95 * memory)))
    if plan.peak_memory > 0.95 * memory:
        return [with_prefix(plan.peak_memory), "", "", *["does not fit"] * len(TRANSPORTS)]
    cells = [with_prefix(n) for n in (plan.peak_memory, plan.traffic, plan.checkpoint_bytes)]
    for link in TRANSPORTS.values():
        rates = Rates(SHARE_OF_PEAK * peak, DECOMPOSITION_FLOPS, KERNELS, HOST_COPIES, link)
        steps = sum(rates.seconds(plan).values())
        cells.append(duration(steps * (1 + 1 / PAUSE) + plan.checkpoint_bytes / DISK_BYTES))
    return cells


if __name__ == "__main__":
    rows = []
    for case in CASES:
        planner = Planner(WrittenJob.of(case.job()).points()[0])
        label = str(case).removeprefix("triad, ").removesuffix(", 40 steps")
        rows += [[label, name, *estimate(planner, *machine)] for name, machine in MACHINES.items()]
    show(["triad", "machine", "memory", "traffic", "checkpoint", *TRANSPORTS], rows)
