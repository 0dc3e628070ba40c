"""What is particular to the GPU path, on the strict stand-in."""

import json
import os
import sys
from pathlib import Path

import exact
import numpy as np
import pytest
from support import STAND_IN, cli, cli_json, custom, execute, ising, job, run, run_many, write_job

from hpctrg.errors import JobError, NumericalError
from hpctrg.flow.flow import Flow
from hpctrg.jobs.written_job import WrittenJob
from hpctrg.methods.layouts import Layout
from hpctrg.methods.stages import bond_swap
from hpctrg.planning.planner import Planner, Setup
from hpctrg.platform.gpu import GpuArrays
from hpctrg.platform.machine import Machine
from hpctrg.platform.ranks import Ranks
from hpctrg.tensors import krylov

MODEL = ising(4, 6.7)
CASE = (MODEL, "triad", 6, 6)


def test_cupy_without_a_device_is_an_error_and_auto_falls_back(stand_in, monkeypatch):
    monkeypatch.setenv("STAND_IN_DEVICES", "")
    done = cli("run", write_job(MODEL, backend="cupy"), status=2)
    assert "no CUDA device" in done.stderr
    assert not Path("out").exists()
    assert cli_json("run", write_job(MODEL))[0]["backend"] == "numpy"


def test_cupy_that_is_not_installed_is_an_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(JobError, match="CuPy cannot be imported"):
        run(MODEL, backend="cupy")


def test_large_tensors_stay_on_the_device(stand_in):
    result = run(MODEL, "triad", 10, 7, r=3, backend="cupy")
    assert result.log_z == pytest.approx(
        run(MODEL, "triad", 10, 7, r=3, backend="numpy").log_z, abs=1e-10
    )
    assert max(stand_in.STATE.downloads) < 10**4 / 2
    assert 10**5 / 2 * 8 < result.peak_memory[0] < 10**8


def raising(error):
    def spoil(*factors):
        raise error

    return spoil


@pytest.mark.parametrize(
    ("routine", "spoil"),
    [
        ("svd", lambda u, s, vh: (u, -s, vh)),
        ("svd", lambda u, s, vh: (u, s * np.nan, vh)),
        ("svd", lambda u, s, vh: (0 * u, s, vh)),
        ("svd", raising(RuntimeError("CUSOLVER_STATUS_INVALID_VALUE"))),
        ("eigh", lambda w, v: (w, np.eye(len(w)))),
        ("eigh", lambda w, v: (0 * w, v)),
        ("eigh", raising(np.linalg.LinAlgError("info = 3"))),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")  # the error of a spectrum that is all zero
def test_a_decomposition_that_fails_falls_back_to_the_host(stand_in, caplog, routine, spoil):
    stand_in.FAULTS[routine] = spoil
    found, expected = (run(*CASE, symmetry="none", backend=b).log_z for b in ("cupy", "numpy"))
    assert found == pytest.approx(expected, abs=1e-10)
    assert f"GPU's {routine} cannot be used" in caplog.text


@pytest.mark.parametrize(
    "spoil", [lambda low: (low * np.nan,), lambda low: (low.T,), raising(RuntimeError("info = 2"))]
)
def test_a_cholesky_factor_that_is_wrong_is_not_used(stand_in, spoil):
    stand_in.FAULTS["cholesky"] = spoil
    assert run(*CASE, backend="cupy").log_z == pytest.approx(run(*CASE).log_z, abs=1e-10)
    assert ("linalg.cholesky", 1, ()) in stand_in.CALLS


@pytest.mark.parametrize("smallest", [0, 3000])
@pytest.mark.parametrize("value", [0, np.nan])
def test_a_product_that_fails_is_an_error(stand_in, smallest, value):
    stand_in.FAULTS["matmul"] = lambda c: c * value if c.size >= smallest else c
    with pytest.raises(NumericalError, match="GPU"):
        run(*CASE, backend="cupy", output="out")
    assert not list(Path().glob("out/*.h5"))


def test_matrices_past_cusolvers_limit_go_to_the_host(stand_in, monkeypatch):
    monkeypatch.setattr("hpctrg.platform.gpu.DECOMPOSITION_LIMIT", 10)
    sizes = []
    stand_in.FAULTS["eigh"] = lambda w, v: (sizes.append(len(w)), (w, v))[1]
    assert run(*CASE, backend="cupy").log_z == pytest.approx(run(*CASE).log_z, abs=1e-10)
    assert max(sizes) <= 10


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("visible", "expected"),
    [("own{rank}", ["own0", "own1"]), ("a b", ["a", "b"]), ("same", ["same"] * 2)],
)
def test_each_rank_binds_to_its_own_device(stand_in, visible, expected):
    code = (
        "from hpctrg.platform.launch import *\n"
        "with open_platform(start_ranks(), 'cupy', transport='mpi') as where:\n"
        "    where.ranks.rank or print(*(seat.device for seat in where.seats))"
    )
    done = execute([sys.executable, "-c", code], 2, env={"STAND_IN_DEVICES": visible})
    assert done.stdout.split() == expected
    assert ("ranks 0, 1 share GPU" in done.stderr) == (visible == "same")


@pytest.mark.mpi
@pytest.mark.parametrize("gpu_aware", [pytest.param(False, marks=pytest.mark.thorough), True])
def test_messages_go_through_the_host_unless_mpi_is_gpu_aware(stand_in, gpu_aware):
    model = custom(exact.random_tensor((2, 2, 2, 2), 0, True))
    jobs = [
        job(
            model,
            "triad",
            4,
            5,
            backend="cupy",
            gpu_aware_mpi=gpu_aware,
            transport="mpi",
            layout=layout,
            output=layout,
        )
        for layout in ("sharded", "paper")
    ]
    found = run_many(jobs, 2, env={"STAND_IN_GPU_AWARE": "1" * gpu_aware})
    assert [r["log_z"] for r in found] == pytest.approx(
        [run(model, "triad", 4, 5).log_z] * 2, abs=1e-9
    )


CHECK_SIGNATURES = """
import ast, functools, inspect, json, re, cupy, cupyx, cupy.cuda.nccl
assert cupy.__version__ != "stand-in"
for name, positional, keywords in json.load(open("calls.json")):
    root, path = (cupyx, name[6:]) if name.startswith("cupyx.") else (cupy, name)
    real = functools.reduce(getattr, path.split("."), root)
    if positional is None or path.split(".")[-1].startswith("__"):
        continue
    try:
        signature = inspect.signature(real)
    except (TypeError, ValueError):  # compiled code has its signature in its docstring, if anywhere
        written = re.match(r"[\\w.]*\\((.*?)\\)", real.__doc__ or "")
        if written is None:
            assert positional <= 1 and not keywords, name
            continue
        names = [re.sub(r"^\\w+ (?=\\w)", "", part.strip()) for part in written[1].split(",")]
        signature = inspect.signature(eval(f"lambda {', '.join(names)}: 0"))
    signature.bind(*range(positional), **dict.fromkeys(keywords))
    print(name)
"""


def test_every_call_fits_the_signatures_of_real_cupy(stand_in):
    folder = os.environ.get("HPCTRG_TEST_CUPY")
    if not folder:
        pytest.skip("HPCTRG_TEST_CUPY does not name a folder with the cupy-cuda12x wheel in it")
    for model in (MODEL, custom(exact.random_tensor((2, 2, 2, 2), 0, True))):
        run(model, "triad", 4, 5, backend="cupy", output="out", precision="mixed")
    dump = "atexit.register(lambda: json.dump(list(cupy.CALLS), open(f'c{os.getpid()}', 'w')))"
    jobs = [job(MODEL, "triad", 2, 2, backend="cupy", transport=t) for t in ("nccl", "mpi")]
    run_many(jobs, 2, f"import atexit, cupy; {dump}")
    calls = [*stand_in.CALLS, *json.loads(next(Path().glob("c[0-9]*")).read_text())]
    Path("calls.json").write_text(json.dumps(calls))
    assert str(STAND_IN) != folder
    checked = execute(
        [sys.executable, "-c", CHECK_SIGNATURES], env={"PYTHONPATH": folder}
    ).stdout.split()
    assert {"matmul", "linalg.svd", "linalg.eigh", "cupyx.errstate", "asarray"} <= set(checked)
    assert {"cuda.nccl.NcclCommunicator.send", "ndarray.get"} <= set(checked)


def test_a_plan_counts_the_kernels_and_the_lanczos_passes_of_a_run(stand_in, monkeypatch):
    passes, extend = [], krylov._Solver.extend
    monkeypatch.setattr(krylov._Solver, "extend", lambda *a: (passes.append(0), extend(*a))[1])
    point = WrittenJob.of(job(ising(4, 6.7), "triad", 12, 6, r=2)).points()[0]
    arrays = GpuArrays(0)
    flow = Flow.start(point.measurement.recipes[None], Layout(Machine(arrays, Ranks(arrays))))
    while not flow.finished:
        passes.clear()
        flow.advance()
    plan = Planner(point).plan(Setup(1, True, 10**10))
    planned, made = (sum(c.kernels for c in s.values()) for s in (plan.stages, flow.history.stages))
    assert planned == pytest.approx(made, rel=0.5)
    assert len(passes) == pytest.approx(bond_swap._PASSES[4], rel=0.4)
