"""Two ranks against one, one core each. The two take turns, and their mean times are compared."""

from statistics import mean

from common import Case, chosen, hpctrg, show, verdict

ROUNDS = 2
# The case, the stage that is timed (None for the whole command), and the target.
CASES: dict[str, tuple[Case, str | None, float]] = {
    "d16": (Case("triad", 16, 16), None, 1.5),
    "d20": (Case("triad", 20, 12), None, 1.7),
    "ilo": (Case("triad", 12, 8, r_bond=3), "bond swap", 1.5),
}


def compare(case: Case, stage: str | None, target: float) -> list[str]:
    rounds = [[hpctrg(case.job(), ranks=ranks) for ranks in (1, 2)] for _ in range(ROUNDS)]
    times = [[run["stages"][stage] if stage else run["wall"] for run in pair] for pair in rounds]
    one, two = map(mean, zip(*times, strict=True))
    each = ", ".join(f"{a / b:.2f}" for a, b in times)
    goal = f"{target}: {verdict(one / two, target)}"
    return [
        str(case),
        stage or "whole command",
        f"{one:.1f}",
        f"{two:.1f}",
        f"{one / two:.2f}",
        each,
        goal,
    ]


if __name__ == "__main__":
    rows = [compare(*CASES[key]) for key in chosen(list(CASES))]
    show(["case", "timed", "1 rank (s)", "2 ranks (s)", "speed-up", "by round", "target"], rows)
