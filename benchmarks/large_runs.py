"""Estimates for runs on GPUs, from `plan`'s counts and assumed rates. Nothing here is measured."""

from common import Case, show

from hpctrg.jobs.written_job import WrittenJob
from hpctrg.planning.planner import Planner, Setup
from hpctrg.values import with_prefix

CASES = [Case("triad", d, 40, r=r) for d in (54, 70, 100) for r in (7, 20)]
CASES.append(Case("triad", 40, 40, r_bond=5))
# GPUs, bytes of each, and the data sheet's double-precision flops per second.
MACHINES = {
    "2 V100, 32 GB": (2, 32e9, 7.8e12),
    "8 A100, 40 GB": (8, 40e9, 19.5e12),
    "8 A100, 80 GB": (8, 80e9, 19.5e12),
    "64 A100, 80 GB": (64, 80e9, 19.5e12),
}
SHARE_OF_PEAK, DECOMPOSITION_RATE, BYTES_PER_SECOND = 0.7, 1e12, 4e9


def estimate(planner: Planner, ranks: int, memory: float, peak: float) -> list[str]:
    plan = planner.plan(Setup(ranks, True, int(0.95 * memory)))
    if plan.peak_memory > 0.95 * memory:
        stage = max(plan.stages, key=lambda name: plan.stages[name].peak_memory)
        return [with_prefix(plan.peak_memory), "", "does not fit", f"memory in the {stage}"]
    seconds = {"messages": plan.traffic / BYTES_PER_SECOND, "eigenproblems": 0.0}
    for stage, cost in plan.stages.items():
        seconds["eigenproblems"] += cost.decomposition_flops / DECOMPOSITION_RATE
        seconds[stage] = (cost.flops - cost.decomposition_flops) / (SHARE_OF_PEAK * peak)
    total, limit = sum(seconds.values()), max(seconds, key=seconds.__getitem__)
    time = (
        f"{total / 3600:.1f} h"
        if total > 5400
        else f"{total / 60:.0f} min"
        if total >= 30
        else "under 1 min"
    )
    return [
        with_prefix(plan.peak_memory),
        with_prefix(plan.traffic),
        time,
        f"{limit} ({seconds[limit] / total:.0%})",
    ]


if __name__ == "__main__":
    rows = []
    for case in CASES:
        planner = Planner(WrittenJob.of(case.job()).points()[0])
        label = str(case).removeprefix("triad, ").removesuffix(", 40 steps")
        rows += [[label, name, *estimate(planner, *machine)] for name, machine in MACHINES.items()]
    show(["triad", "machine", "memory", "traffic", "time", "limited by"], rows)
