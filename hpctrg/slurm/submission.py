"""Submitting the missing points of a job to Slurm, and waiting for them."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from hpctrg.errors import HpctrgError, JobError
from hpctrg.jobs.point import Point, digest
from hpctrg.jobs.written_job import WrittenJob
from hpctrg.paths import literal
from hpctrg.planning.fitting import choose_rooms
from hpctrg.planning.planner import Setup
from hpctrg.platform import host
from hpctrg.slurm.script import Script
from hpctrg.storage import files
from hpctrg.storage.store import register, stored_result
from hpctrg.values import as_seconds

#: When the job does not say what its devices hold, only what no such device could is refused.
LARGEST_GPU = 80 * 2**30
_GPU_MEMORY = {"v100": 32 * 2**30}
LARGEST_NODE = 2**40
DEFAULT_MAX_ARRAY_SIZE = 1001
_LIBRARY = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(MPI.Get_library_version())
"""


def _ask(*command: str, cwd: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, cwd=cwd, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", f"{command[0]}: {error.strerror}")


def on_gpu(point: Point) -> bool:
    backend = point.job.compute.backend
    return backend == "cupy" or (backend == "auto" and point.job.slurm.gpus_per_node > 0)


def known_memory(point: Point) -> int | None:
    """The bytes per rank that the job itself states."""
    keys = point.job.slurm
    if on_gpu(point):
        device = keys.gpu_memory or _GPU_MEMORY.get((keys.gpu_type or "").lower())
        return point.job.compute.memory or (device and int(0.9 * device))
    return point.job.compute.memory or (keys.mem and int(0.9 * keys.mem) // keys.ranks_per_node)


def _setup(point: Point) -> Setup:
    keys = point.job.slurm
    largest = (
        LARGEST_GPU
        if on_gpu(point)
        else max(LARGEST_NODE, host.node_memory()) // keys.ranks_per_node
    )
    return Setup(keys.ranks, on_gpu(point), known_memory(point) or largest)


def _srun_mpi(point: Point) -> str | None:
    """The plugin that suits the MPI library, if the site's Slurm has it."""
    keys = point.job.slurm
    if keys.mpi or keys.ranks == 1 or keys.launcher != "srun" or "SLURM_MPI_TYPE" in os.environ:
        return keys.mpi
    library = _ask(keys.python or sys.executable, "-c", _LIBRARY).stdout
    if not library or "CRAY" in library.upper():
        return None
    wanted, offered = "pmix" if "Open MPI" in library else "pmi2", _ask("srun", "--mpi=list")
    return wanted if offered.returncode or wanted in offered.stdout + offered.stderr else None


def _max_array_size() -> int:
    config = _ask("scontrol", "show", "config").stdout
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
    return max(1, min(map(int, limits), default=DEFAULT_MAX_ARRAY_SIZE))


def queued_tasks() -> set[tuple[str, str]] | None:
    """(job, array index) of this user's tasks in the queue; None if Slurm does not answer."""
    answer = _ask("squeue", "--noheader", "--array", f"--user={os.getuid()}", "--format=%F %K")
    lines = [line.split() for line in answer.stdout.splitlines()]
    return (
        None
        if answer.returncode
        else {(w[0], w[1].replace("N/A", "0")) for w in lines if len(w) == 2}
    )


def queued_points(output: Path) -> dict[str, str]:
    """The Slurm job of each point that an earlier submission still has in the queue."""
    notes = list((output / "slurm").glob("*/submitted-*.json"))
    queue = (queued_tasks() if notes else None) or set()
    found: dict[str, str] = {}
    for note in notes:
        job = note.stem.removeprefix("submitted-")
        for index, names in enumerate(json.loads(note.read_bytes())["tasks"]):
            found |= dict.fromkeys(names, job) if (job, str(index)) in queue else {}
    return found


@dataclass
class Submission:
    points: list[Point]
    #: The Slurm job of each point that is in the queue.
    jobs: dict[str, str]
    #: None if nothing is left to submit.
    script: Script | None
    missing: list[list[int]]

    @classmethod
    def prepare(cls, written: WrittenJob, options: Sequence[str] = ()) -> "Submission":
        """Check the job, and write the script for what is neither finished nor queued."""
        points = written.points()
        keys, output = points[0].job.slurm, points[0].output
        if output is None:
            raise JobError("output: is missing; a submitted job needs a directory")
        has_gpus = keys.gpus_per_node or any("gpu" in line for line in keys.directives)
        if points[0].job.compute.backend == "cupy" and not has_gpus:
            raise written.error(
                ("compute", "backend"), "is cupy, but slurm.gpus_per_node is not set"
            )
        if keys.time and keys.warning and keys.warning >= as_seconds(keys.time):
            raise written.error(("slurm", "warning"), "must be shorter than slurm.time")
        jobs = queued_points(output)
        missing = [n for n, p in enumerate(points) if p.name not in jobs and not stored_result(p)]
        if not missing:
            return cls(points, jobs, None, [])
        choose_rooms([points[n] for n in missing], _setup)
        count = min(len(missing), keys.max_array_size or _max_array_size())
        tasks = [missing[n::count] for n in range(count)]
        folder = (
            output.absolute() / "slurm" / digest([written.tree, tasks, str(Path.cwd()), options])
        )
        array = tasks if len(points) > 1 else None
        script = Script(
            keys,
            Path(written.source).stem,
            Path.cwd(),
            folder,
            array,
            _srun_mpi(points[0]),
            options,
        )
        register(points)
        # The job is frozen, so that editing its file does not change what waits in the queue.
        frozen = written.tree | {"output": literal(output)}
        files.write_text(folder / "job.yaml", yaml.safe_dump(frozen, sort_keys=False))
        files.write_text(folder / "job.sbatch", script.text())
        return cls(points, jobs, script, tasks)

    def send(self) -> str:
        assert self.script is not None
        folder = self.script.folder
        answer = _ask("sbatch", "--parsable", str(folder / "job.sbatch"), cwd=folder)
        job = re.search(r"(\d+)(;\S+)?\s*$", answer.stdout)
        if answer.returncode or job is None:
            raise HpctrgError(
                f"sbatch did not take {folder / 'job.sbatch'}: {answer.stderr.strip()}"
            )
        names = [[self.points[n].name for n in task] for task in self.missing]
        files.write_text(folder / f"submitted-{job[1]}.json", json.dumps({"tasks": names}))
        self.jobs |= {name: job[1] for task in names for name in task}
        return job[1]

    def wait(self) -> None:
        """Until none of its jobs is in the queue. It asks ever more rarely, to spare Slurm."""
        pause, unanswered = 0.5, 0
        while self.jobs:
            queue = queued_tasks()
            if queue is not None and not {job for job, _ in queue} & set(self.jobs.values()):
                return
            unanswered = 0 if queue is not None else unanswered + 1
            if unanswered > 20:
                raise HpctrgError("squeue does not answer; the jobs go on, see `hpctrg status`")
            time.sleep(pause)
            pause = min(60.0, pause * 1.1)
