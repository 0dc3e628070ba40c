"""Peak memory on four ranks against one, and `plan` against both."""

from common import Case, hpctrg, show, verdict

CASE = Case("triad", 32, 8, r=2, compute={"symmetry": "none"})

if __name__ == "__main__":
    rows, peaks = [], {}
    for ranks in (1, 4):
        peaks[ranks] = max(hpctrg(CASE.job(), ranks=ranks)["peak_memory"])
        planned = hpctrg(CASE.job(), "plan", "--ranks", str(ranks))["peak_memory"]
        share, error = peaks[ranks] / peaks[1], planned / peaks[ranks] - 1
        rows.append([
            ranks,
            f"{peaks[ranks] / 1e6:.0f}",
            f"{share:.2f}" + f" (0.5: {verdict(share, high=0.5)})" * (ranks > 1),
            f"{planned / 1e6:.0f}",
            f"{error:+.0%} (25%: {verdict(error, -0.25, 0.25)})",
        ])  # fmt: skip
    print(f"{CASE}, no symmetry")
    show(["ranks", "fullest rank (MB)", "against one rank", "plan (MB)", "plan's error"], rows)
