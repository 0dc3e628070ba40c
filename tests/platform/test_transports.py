"""NCCL and the staged path on the stand-in, and two hosts joined by a virtual link."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import exact
import psutil
import pytest
from support import (
    HPCTRG,
    ROOT,
    cli,
    custom,
    execute,
    ising,
    job,
    run,
    run_many,
    wait_for,
    write_job,
)

import hpctrg
from hpctrg.platform import launch

# No MPI collective may meet work of NCCL's, and staging may not allocate for each message.
WATCHED = """
import atexit, cupy
from cupy.cuda import nccl
from hpctrg.platform.mpi import MpiRanks
for name in ("collect", "announce"):
    def checked(*args, real=getattr(MpiRanks, name), **more):
        nccl.require_idle()
        return real(*args, **more)
    setattr(MpiRanks, name, checked)
MpiRanks.message_limit = 4096
atexit.register(lambda: len(cupy.STATE.pinned) < 40 or os._exit(3))
"""


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.thorough)])
def test_each_transport_gives_the_value_of_one_rank(stand_in, ranks):
    complex_model = custom(exact.random_tensor((2, 2, 2, 2), 0, True))
    cases = [(complex_model, "triad", 2, 3), (ising(3, 4), "hotrg", 3, 2)]
    jobs = [job(*case, backend="cupy", transport=t) for t in ("nccl", "mpi") for case in cases]
    found = run_many(jobs, ranks, WATCHED)
    assert [result["transport"] for result in found] == ["nccl", "nccl", "mpi", "mpi"]
    alone = [run(*case, backend="numpy").log_z for case in cases]
    assert [result["log_z"] for result in found] == pytest.approx(alone * 2, abs=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("env", "words"),
    [
        ({"STAND_IN_NCCL": "garbled"}, "arrived changed"),
        pytest.param(
            {"STAND_IN_NCCL": "absent1"}, "rank 1 has no NCCL", marks=pytest.mark.thorough
        ),
        pytest.param({"STAND_IN_DEVICES": "same"}, "share a GPU", marks=pytest.mark.thorough),
    ],
)
def test_without_a_working_nccl_mpi_takes_over(stand_in, env, words):
    path = write_job(ising(2, 2), steps=1, backend="cupy", sweep={"compute.transport": ["auto"]})
    done = cli("run", path, "--json", ranks=2, env=env)
    assert json.loads(done.stdout)["transport"] == "mpi"
    assert done.stderr.count(words) == 1
    refused = cli("run", path, "--set", "compute.transport=nccl", ranks=2, env=env, status=2)
    assert words in refused.stderr


def test_nccl_is_refused_on_the_host():
    with pytest.raises(hpctrg.JobError, match="nccl is for GPUs"):
        run(ising(2, 2), backend="numpy", transport="nccl")


MISUSES = """
import cupy, pytest
from cupy.cuda import nccl
from mpi4py import MPI
nccl.PATIENCE, rank, F = 0.5, MPI.COMM_WORLD.rank, nccl.NCCL_FLOAT64
stream, a = cupy.cuda.get_current_stream(), cupy.zeros(8)
p, s, tail, wait = a.data.ptr, stream.ptr, a[2:], stream.synchronize
with pytest.raises(TypeError):
    nccl.NcclCommunicator(2, (0,) * 128, rank)
comm = nccl.NcclCommunicator(2, b"0" * 128, rank)
for words, call in {
    "integer": lambda: comm.allReduce(a, a, 8, F, 0, s),
    "negative": lambda: comm.allReduce(p, p, -1, F, 0, s),
    "not inside": lambda: comm.allReduce(p, p, 9, F, 0, s),
    "type differs": lambda: comm.allReduce(p, p, 8, nccl.NCCL_FLOAT32, 0, s),
    "overlap": lambda: comm.allReduce(p, tail.data.ptr, 4, F, 0, s),
    "out of range": lambda: comm.broadcast(p, p, 8, F, 2, s),
    "outside a group": lambda: comm.send(p, 8, F, 1 - rank, s),
    "without groupStart": nccl.groupEnd,
    "stream": lambda: comm.allReduce(p, p, 8, F, 0, 0),
    "MPI is used": lambda: (comm.broadcast(p, p, 8, F, rank, s), nccl.require_idle()),
    "ranks differ": lambda: (MPI.COMM_WORLD.Barrier(), stream.synchronize()),
    "open group": lambda: (nccl.groupStart(), comm.send(p, 0, F, 1 - rank, s), wait()),
    "no partner": lambda: (nccl.groupEnd(), stream.synchronize()),
    "ended": lambda: (comm.abort(), comm.check_async_error()),
}.items():
    with pytest.raises(Exception, match=words):
        call()
MPI.COMM_WORLD.Barrier()
"""


@pytest.mark.thorough
@pytest.mark.mpi
def test_the_stand_in_refuses_misuse_of_nccl(stand_in):
    assert (
        execute([sys.executable, "-c", MISUSES + "print('refused')"], 2).stdout.count("refused")
        == 2
    )


def test_a_workspace_that_does_not_fit_goes_to_the_host(stand_in):
    def too_large(*factors):
        raise MemoryError

    stand_in.FAULTS["eigh"] = too_large
    found, expected = (run(ising(2, 2), backend=name).log_z for name in ("cupy", "numpy"))
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.mpi
def test_a_rank_out_of_memory_says_where_in_one_line():
    code = (
        "import hpctrg, hpctrg.methods.anisotropic as a\n"
        "def fail(*args): raise MemoryError('pool')\n"
        f"a.bond_swap = fail; hpctrg.run({job(ising(2, 2))})"
    )
    done = execute([sys.executable, "-c", code], 2, status=None)
    assert done.returncode
    assert "out of memory in the bond swap (pool); lower compute.memory" in done.stderr


def test_slurms_local_rank_counts_last_and_only_under_srun(monkeypatch):
    monkeypatch.setenv("SLURM_LOCALID", "3")
    assert launch._local_rank() is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert launch._local_rank()[1] == 3
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_RANK", "1")
    assert launch._local_rank()[1] == 1


TWO_HOSTS = ROOT / "tests" / "two-hosts.sh"
CASE = (ising(3, 4.5), "atrg", 8, 30)


@pytest.mark.two_hosts
def test_an_output_that_a_host_cannot_see_is_refused():
    Path("out").mkdir()
    done = execute([TWO_HOSTS, "--private", "out", *HPCTRG, "run", write_job(*CASE)], status=2)
    assert "on host2 is not the directory that host1 sees" in done.stderr
    assert not Path("out/checkpoints").exists()


@pytest.mark.two_hosts
@pytest.mark.parametrize("victim", [0, 1])
def test_two_hosts_resume_after_a_kill_of_either_rank(victim):
    command = [str(TWO_HOSTS), *HPCTRG, "run", write_job(*CASE, checkpoint={"every": 1}), "--json"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as started:
        wait_for(lambda: list(Path().glob("out/checkpoints/*/*/manifest.h5")))
        children = psutil.Process(started.pid).children(recursive=True)
        ranks = {p.environ().get("PMI_RANK"): p for p in children if p.cmdline()[:3] == HPCTRG}
        ranks["1"].suspend()
        try:
            other = cli("run", "job.yaml", status=None)
        finally:
            ranks[str(victim)].kill()
            with suppress(psutil.NoSuchProcess):
                ranks["1"].resume()
    assert (other.returncode, "host1" in other.stderr) == (1, True)  # the claim holds across hosts
    found = json.loads(execute(command).stdout)
    assert found["first_step"] > 0
    assert found["log_z"] == pytest.approx(run(*CASE).log_z, abs=1e-10)
