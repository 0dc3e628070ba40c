"""Where the truncations of one step cut, so that a nearby flow can cut at the same places."""

from collections import Counter

#: For each truncation, by its place in the step: [charge, states kept] for each sector.
Cuts = dict[str, list[list[int]]]


class CutLog:
    def __init__(self) -> None:
        #: The stage that is running.
        self.place = ""
        self.begin({})

    def begin(self, followed: Cuts, allowance: float = 0.0, residual: float = 0.0) -> None:
        """Start a step, which is to repeat the cuts `followed`."""
        self.followed = followed
        #: Each truncation may drop this much more, as a share of the norm.
        self.allowance = allowance
        #: Iterations may stop at this residual, if their precision asks for a smaller one.
        self.residual = residual
        self.made: Cuts = {}
        self._seen: Counter[str] = Counter()

    def next_name(self) -> str:
        """The pure cell comes first in every stage, so impurities do not change its names."""
        self._seen[self.place] += 1
        return f"{self.place} #{self._seen[self.place]}"
