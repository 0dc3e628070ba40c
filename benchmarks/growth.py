"""The power of D with which the time of a full-sized step grows."""

from dataclasses import replace

import numpy as np
from common import Case, chosen, hpctrg, show, verdict

# The case, whose last two steps are timed; its bond dimensions; and the highest power wanted.
CASES = {
    "triad": (Case("triad", 0, 6, compute={"precision": "strict"}), (12, 16, 20, 24), 7),
    "atrg": (Case("atrg", 0, 6), (10, 12, 14, 16), 9),
    "atrg2d": (Case("atrg", 0, 14, temperature=2.269185, dim=2), (32, 48, 64, 96), 5),
}

if __name__ == "__main__":
    rows = []
    for key in chosen(list(CASES)):
        case, sizes, target = CASES[key]
        runs = [hpctrg(replace(case, bond_dim=d).job()) for d in sizes]
        seconds = [np.mean(run["step_seconds"][-2:]) for run in runs]
        power = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
        times = ", ".join(f"{d}: {s:.2f}" for d, s in zip(sizes, seconds, strict=True))
        rows.append([key, times, f"{power:.1f}", f"{target}: {verdict(power, high=target)}"])
    show(["case", "D: seconds per step", "fitted power", "target"], rows)
