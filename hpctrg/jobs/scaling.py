"""Strong and weak scaling studies: one job on several rank counts, as a table and a figure."""

import math
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from hpctrg.errors import HpctrgError, JobError, Stopped
from hpctrg.jobs import files, plots, tables
from hpctrg.jobs.draft import Draft
from hpctrg.jobs.planning import Planner, Setup
from hpctrg.jobs.point import Point, digest
from hpctrg.jobs.results import Result

TOTAL = "total"
BY_STAGE = "--memory-by-stage"


def drafts_for(
    draft: Draft, counts: Sequence[int], weak: bool, slurm: bool
) -> tuple[Path, dict[int, Draft]]:
    """The study's folder, and a job for each rank count with its own output."""
    points = draft.points()
    point, output = points[0], points[0].output
    if len(points) > 1 or output is None:
        raise draft.error(
            ("sweep",), "a scaling study takes one point; fix the swept keys with --set"
        )
    compute = point.job.compute
    key = digest(
        [
            point.name,
            compute.layout,
            compute.backend,
            compute.gpu_aware_mpi,
            slurm,
            weak and counts[0],
        ]
    )
    folder, drafts = output / "scaling" / f"{'weak' if weak else 'strong'}-{key[:8]}", {}
    for ranks in counts:
        drafts[ranks] = one = draft.copy()
        one.put("output", str(folder / f"ranks{ranks}"), "scale")
        one.put("checkpoint.keep", False, "scale")
        if weak:
            one.put("method.bond_dim", _bond_dim_for(point, ranks / counts[0]), "scale")
        if slurm:
            _spread(one, point, ranks)
    return folder, drafts


def _flops(point: Point, bond_dim: int) -> float:
    planner = Planner(point.changed("method", "bond_dim", bond_dim))
    return planner.plan_with(Setup(1, True, 2**50, 2**40)).flops


def _bond_dim_for(point: Point, growth: float) -> int:
    """The bond dimension whose flops are nearest to `growth` times the job's."""
    first = point.job.method.bond_dim
    base = _flops(point, first)
    power = math.log(_flops(point, 2 * first) / base, 2) if growth != 1 else 1
    if power < 1:
        raise JobError("lattice: too few steps for weak scaling; the work does not grow with D")
    return round(first * growth ** (1 / power))


def _spread(draft: Draft, point: Point, ranks: int) -> None:
    """Whole nodes of the job's own shape, or part of one node."""
    keys = point.job.slurm
    stated = keys.gpus_per_node or keys.tasks_per_node
    per_node = min(ranks, stated or ranks)
    if ranks % per_node:
        raise JobError(f"--ranks: {ranks} ranks do not fill nodes of {per_node}")
    draft.put("slurm.nodes", ranks // per_node, "scale")
    draft.put("slurm.tasks_per_node", per_node, "scale")
    draft.put("slurm.gpus_per_node", per_node if keys.gpus_per_node else 0, "scale")


def run_here(draft: Draft, ranks: int, launcher: Sequence[str], threads: Mapping[str, str]) -> None:
    job = Path(draft.tree["output"]).expanduser() / "job.yaml"
    files.write_text(job, yaml.safe_dump(draft.tree, sort_keys=False))
    command = [sys.executable, "-m", "hpctrg", "run", str(job.absolute()), BY_STAGE]
    if ranks > 1:
        command = [*(launcher or [_mpiexec()]), "-n", str(ranks), *command]
    status = subprocess.run(command, stdout=subprocess.DEVNULL, env=threads).returncode
    if status:
        kind = {JobError.status: JobError, Stopped.status: Stopped}.get(status, HpctrgError)
        raise kind(f"the run on {ranks} ranks ended with status {status}")


def _mpiexec() -> str:
    found = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if found is None:
        raise JobError("no mpiexec is found; install the `local` extra, or give --launcher")
    return found


def table(results: Mapping[int, Result], weak: bool) -> list[dict[str, Any]]:
    """Efficiency is work per rank and second, relative to the fewest ranks.

    In a weak study the work is counted flops, since D cannot match the rank count exactly.
    Ranks enter a stage at different times, so the share in collectives is a ratio of two means.
    """
    rows = []
    first: dict[str, float] = {}
    for ranks, result in sorted(results.items()):
        costs = {s: c | {"seconds": result.stages[s]} for s, c in result.costs.items()}
        summed = ("seconds", "mean_seconds", "communication_seconds", "flops")
        costs[TOTAL] = {name: sum(cost[name] for cost in costs.values()) for name in summed}
        costs[TOTAL]["peak_memory"] = max(result.peak_memory)
        for stage, cost in costs.items():
            seconds, mean_seconds = max(cost["seconds"], 1e-9), max(cost["mean_seconds"], 1e-9)
            rate = (max(cost["flops"], 1) if weak else 1) / ranks / seconds
            rows.append({
                "ranks": ranks,
                "bond_dim": result.job["method"]["bond_dim"],
                "stage": stage,
                "seconds": seconds,
                "efficiency": rate / first.setdefault(stage, rate),
                "communication_share": cost["communication_seconds"] / mean_seconds,
                "peak_memory": cost["peak_memory"],
            })  # fmt: skip
    return rows


def write_report(rows: list[dict[str, Any]], folder: Path) -> list[Path]:
    paths = [folder / "scaling.csv", folder / "scaling.png"]
    with files.storing(paths[0]), paths[0].open("w", newline="") as file:
        tables.write_csv(rows, file)
    panels = {
        "seconds": ("time (s)", 1.0),
        "efficiency": ("efficiency (%)", 100.0),
        "communication_share": ("time in collectives (%)", 100.0),
        "peak_memory": ("peak memory of the fullest rank (MB)", 1e-6),
    }
    with plots.figure(paths[1], 2, 2) as grid:
        for axes, (name, (label, scale)) in zip(grid.flat, panels.items(), strict=True):
            for stage in dict.fromkeys(row["stage"] for row in rows):
                own = [row for row in rows if row["stage"] == stage]
                style = {"color": "black", "linewidth": 2.5} if stage == TOTAL else {}
                x, y = [row["ranks"] for row in own], [row[name] * scale for row in own]
                axes.plot(x, y, marker="o", markersize=4, label=stage, **style)
            plots.log_axis(axes.xaxis)
            if name == "seconds":
                plots.log_axis(axes.yaxis)
            else:
                axes.set_ylim(bottom=0)
            axes.set(xlabel="ranks", ylabel=label, xticks=sorted({row["ranks"] for row in rows}))
        grid.flat[1].legend()
    return paths
