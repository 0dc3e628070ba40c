"""Progress: a bar on a terminal, and one plain line per step in a batch log."""

import logging
import shutil
import sys
from typing import Any

from hpctrg.flow.flow import Flow

log = logging.getLogger(__name__)


def clock(seconds: float) -> str:
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"


class Progress:
    """Of one point, over all its flows. Silent unless the log shows information."""

    def __init__(self, flows: int, steps: int, shown: bool) -> None:
        self.flows, self.steps = flows, steps
        self.shown = shown and log.isEnabledFor(logging.INFO)
        self.bar: Any = None
        if self.shown and sys.stderr.isatty():
            from tqdm import tqdm

            form = "{percentage:3.0f}%|{bar}| {n}/{total} steps, {elapsed} gone{postfix}"
            self.bar = tqdm(
                total=flows * steps,
                bar_format=form,
                leave=False,
                ncols=shutil.get_terminal_size().columns - 1,
                nrows=2,
            )

    def show(self, number: int, flow: Flow) -> None:
        if not self.shown:
            return
        history, done = flow.history, number * self.steps + flow.steps_done
        # The first steps are on small tensors, so the latest ones tell the time best.
        recent = history.seconds[-2:]
        left = (self.flows * self.steps - done) * max(recent)
        if self.bar is not None:
            self.bar.n = done
            self.bar.set_postfix_str(f"{clock(left)} left, ln Z/V = {history.log_z[-1]:.8f}")
            return
        log.info(
            "%sstep %d/%d: ln Z/V = %.10f, X = %.4f, discarded %.1e, %.2f s, %s left",
            f"run {number + 1}/{self.flows}, " if self.flows > 1 else "",
            flow.steps_done, self.steps, history.log_z[-1], history.gu_wen_x[-1],
            sum(history.discarded[-1].values()), history.seconds[-1], clock(left),
        )  # fmt: skip

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
