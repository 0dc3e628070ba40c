"""The power of D with which the time of a full-sized step grows."""

import numpy as np
from common import Case, hpctrg, show, verdict

CASES = {"triad": ((12, 16, 20, 24), 7), "atrg": ((10, 12, 14, 16), 9)}

if __name__ == "__main__":
    rows = []
    for method, (sizes, target) in CASES.items():
        seconds = [np.mean(hpctrg(Case(method, d, 6).job())["step_seconds"][-2:]) for d in sizes]
        power = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
        times = ", ".join(f"{d}: {s:.2f}" for d, s in zip(sizes, seconds, strict=True))
        rows.append([method, times, f"{power:.1f}", f"{target}: {verdict(power, high=target)}"])
    show(["method", "D: seconds per step", "fitted power", "target"], rows)
