"""What the commands print and store."""

import csv
import io
import json
import os
import pty
import shlex
import subprocess
from contextlib import suppress
from pathlib import Path

import exact
import h5py
import pytest
from support import HPCTRG, cli, cli_json, custom, ising, launcher, objects, write_job

from hpctrg.platform.host import thread_count
from hpctrg.reports import scaling_report
from hpctrg.storage.results import Result

SWEEP = {"model.temperature": [3, 2], "method.bond_dim": [4, 6]}


def test_run_prints_json_and_stores_hdf5():
    done = cli(
        "run", write_job(ising(3, 4.5), "triad", 4, 5, observables=["internal_energy"]), "--json"
    )
    (result,) = objects(done.stdout)
    assert result["free_energy"] == pytest.approx(-4.5 * result["log_z"])
    assert (result["ranks"], result["first_step"], result["phase"]) == (1, 0, 0)
    assert len(result["gu_wen_x"]) == len(result["discarded_weight"]) == 5
    assert result["seconds"] == pytest.approx(sum(result["stages"].values()))
    assert result["job"]["method"] == {
        "name": "triad",
        "bond_dim": 4,
        "r": 7,
        "r_bond": 1,
        "seed": 0,
    }
    assert "triad runs as ATRG in 3D" in done.stderr
    assert "step 5/5" in done.stderr
    assert "\r" not in done.stderr
    with h5py.File(next(Path("out").glob("*.h5"))) as stored:
        assert stored.attrs["format_version"] == 1
        assert json.loads(stored["job"][()]) == result["job"]
        assert stored["versions/numpy"].asstr()[()] == result["versions"]["numpy"]
        assert stored["stages/bond swap"][()] == result["stages"]["bond swap"]
        for name in ("log_z", "internal_energy", "discarded_weight", "peak_memory"):
            assert stored[name][()].tolist() == result[name]


def test_an_infinite_free_energy_is_null():
    (result,) = cli_json("run", write_job({"name": "ising", "dim": 2, "beta": 0}))
    assert result["free_energy"] is None


def test_a_terminal_gets_a_bar_and_a_summary():
    ours, theirs = pty.openpty()
    command = [*HPCTRG, "run", write_job(ising(2, 2.5))]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while data := os.read(ours, 4096):
                shown += data
    os.close(ours)
    assert process.returncode == 0
    assert all(
        word in shown.decode()
        for word in ("4/4 steps", "left", "free_energy", "Results are in out")
    )
    assert b"step 1/4" not in shown


def test_a_sweep_from_status_to_figures():
    path = write_job(ising(2, 1), sweep=SWEEP, observables=["internal_energy"])
    cli("run", path, "--points", "1,2")
    assert [p["state"] for p in cli_json("status", "out")] == [
        "pending",
        "finished",
        "finished",
        "pending",
    ]
    results = cli_json("run", path)
    assert [r.get("reused", False) for r in results] == [False, True, True, False]
    assert cli("status", "out").stdout.endswith("4 finished\n")
    rows = list(csv.DictReader(io.StringIO(cli("export", "out").stdout)))
    assert [(row["model.temperature"], row["method.bond_dim"]) for row in rows] == [
        (t, d) for t in ("2.0", "3.0") for d in "46"
    ]
    assert float(rows[2]["log_z"]) == results[0]["log_z"]
    assert float(rows[2]["internal_energy"]) == results[0]["internal_energy"]
    figures = {
        Path(line).stem: Path(line).read_bytes() for line in cli("plot", "out").stdout.splitlines()
    }
    assert {
        "internal_energy_vs_temperature",
        "free_energy_vs_bond_dim",
        "seconds_vs_bond_dim",
        "free_energy_vs_seconds",
    } <= set(figures)
    assert all(data.startswith(b"\x89PNG") for data in figures.values())
    assert "did you mean log_z?" in cli("plot", "out", "--y", "logz", status=2).stderr


def test_text_stays_text_in_tables_and_figures():
    names = ["=1+1,$\\frac{$.npy", '@a"\nb.npy']
    for seed, name in enumerate(names):
        custom(exact.random_tensor((2, 2), seed), name)
    cli(
        "run", write_job({"name": "custom"}, sweep={"model.path": names, "method.bond_dim": [2, 4]})
    )
    rows = csv.DictReader(io.StringIO(cli("export", "out").stdout))
    assert {row["model.path"] for row in rows} == {"'" + name for name in names}
    Path("known.csv").write_text("Label;free_energy\n$exact;-1d0\n", encoding="utf-16")
    cli("plot", "out", "--format", "svg", "--compare", "known.csv")
    drawn = Path("out/figures/free_energy_vs_bond_dim.svg").read_text()
    assert names[0] in drawn
    assert "$exact" in drawn


@pytest.mark.mpi
@pytest.mark.parametrize("weak", [True, pytest.param(False, marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_a_scaling_study(weak):
    rows = cli_json(
        "scale",
        write_job(ising(4, 6.7), "triad", 6, 6, r=2),
        "--ranks",
        "1,2",
        "--launcher",
        shlex.join(launcher()),
        *["--weak"] * weak,
    )
    one, two = (row for row in rows if row["stage"] == "total")
    assert (one["ranks"], two["ranks"], one["efficiency"]) == (1, 2, 1)
    assert (one["bond_dim"], two["bond_dim"]) == (6, 7 if weak else 6)
    assert one["communication_share"] == 0 < two["communication_share"] < 1
    assert all(0 <= row["communication_share"] <= 1 for row in rows)
    assert {"bond swap", "contraction"} < {row["stage"] for row in rows if row["peak_memory"] > 0}
    assert {path.name for path in Path("out").glob("scaling/*/scaling.*")} == {
        "scaling.csv",
        "scaling.png",
    }


def test_the_share_in_collectives_counts_a_rank_that_waits():
    # The first rank arrives last and works for 1 s. The other one waits 4 s for it, then works 1 s.
    cost = {"mean_seconds": 3.0, "communication_seconds": 2.0, "flops": 1, "peak_memory": 1}
    result = {"job": {"method": {"bond_dim": 4}}, "peak_memory": [1, 1]}
    result |= {"stages": {"triad": 1.0}, "costs": {"triad": cost}}
    rows = scaling_report.table({2: Result(result)}, weak=False)
    assert [row["communication_share"] for row in rows] == pytest.approx([2 / 3, 2 / 3])


def test_blas_threads_follow_the_cores_of_a_rank(monkeypatch):
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setattr("hpctrg.platform.host._group_limits", lambda *names: [])
    node = set(range(12))
    assert thread_count(node, [node] * 3) == 4
    assert thread_count({0, 1}, [{0, 1}, {2, 3}]) == 2
    assert thread_count({0}, [{0}] * 4) == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert thread_count(node, [node]) == 2
