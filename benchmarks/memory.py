"""Peak memory on four ranks against one, and `plan` against both runs."""

from common import Case, hpctrg, show, verdict

CASE = Case("triad", 32, 8, r=2, compute={"symmetry": "none"})

if __name__ == "__main__":
    rows, peaks = [], {}
    for ranks in (1, 4):
        run, plan = (
            hpctrg(CASE.job(), ranks=ranks),
            hpctrg(CASE.job(), "plan", "--ranks", str(ranks)),
        )
        peaks[ranks] = max(run["peak_memory"])
        share, error = peaks[ranks] / peaks[1], plan["peak_memory"] / peaks[ranks] - 1
        flops, traffic = (
            sum(c[name] for c in run["costs"].values()) for name in ("flops", "traffic")
        )
        rows.append([
            ranks,
            f"{peaks[ranks] / 1e6:.0f}",
            f"{share:.2f}" + f" (0.5: {verdict(share, high=0.5)})" * (ranks > 1),
            f"{error:+.0%} (25%: {verdict(error, -0.25, 0.25)})",
            f"{plan['flops'] / flops - 1:+.0%}",
            f"{plan['traffic'] / traffic - 1:+.0%}" if traffic else "",
        ])  # fmt: skip
    print(f"{CASE}, no symmetry")
    show(
        [
            "ranks",
            "fullest rank (MB)",
            "against one rank",
            "plan's memory",
            "its flops",
            "its traffic",
        ],
        rows,
    )
