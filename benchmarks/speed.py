"""The whole command against the baseline, and each lever's share.

The baseline runs while hpctrg's variants take turns beside it, on one core each, so that both meet
the same load on the machine.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from statistics import mean

from common import CORES, Case, chosen, hpctrg, show, verdict

VARIANTS: dict[str, dict[str, str]] = {
    "blocks and mirror (default)": {},
    "the same, mixed precision": {"precision": "mixed"},
    "the same, strict precision": {"precision": "strict"},
    "blocks alone": {"symmetry": "blocks"},
    "mirror alone": {"symmetry": "mirror"},
    "no symmetry": {"symmetry": "none"},
    "no symmetry, mixed precision": {"symmetry": "none", "precision": "mixed"},
}
# The case, and for each variant that is run, the speed-up that it must reach.
CASES: dict[str, tuple[Case, list[float | None]]] = {
    "d20": (Case("triad", 20, 12), [13, None, None]),
    "d16": (Case("triad", 16, 16), [4, None, None, None, None, None, None]),
    "tolerance": (Case("triad", 16, 40, more={"tolerance": 1e-5}), [45, 65]),
    "atrg": (Case("atrg", 12, 12), [None]),
    "ilo": (Case("triad", 10, 12, r_bond=3), [None]),
}


def compare(case: Case, targets: list[float | None]) -> None:
    variants = dict(zip(VARIANTS, targets, strict=False))
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in variants}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(case.baseline, CORES[0])
        while not running.done() or not all(runs.values()):
            name = min(runs, key=lambda name: len(runs[name]))
            runs[name].append(hpctrg(replace(case, compute=VARIANTS[name]).job(), core=CORES[-1]))
    baseline, first = running.result(), next(iter(runs.values()))[0]
    rows = [
        [
            "baseline",
            1,
            f"{baseline['wall']:.1f}",
            "1",
            f"{baseline['log_z'] - first['log_z']:.0e}",
            "",
        ]
    ]
    for name, target in variants.items():
        seconds = mean(run["wall"] for run in runs[name])
        ratio, shift = baseline["wall"] / seconds, runs[name][0]["log_z"] - first["log_z"]
        goal = f"{target}: {verdict(ratio if abs(shift) < 1e-5 else 0, target)}" if target else ""
        rows.append([name, len(runs[name]), f"{seconds:.1f}", f"{ratio:.1f}", f"{shift:.0e}", goal])
    show([str(case), "runs", "seconds", "speed-up", "ln Z less default", "target"], rows)


if __name__ == "__main__":
    for key in chosen(list(CASES)):
        compare(*CASES[key])
