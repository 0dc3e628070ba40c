"""The contraction stage's rate against this machine's large DGEMM, on one core.

The machine's speed drifts, so a large product is timed every few seconds inside the stage itself,
and its time is taken out again. Flops are those that are carried out, in blocks, and all are in
double precision.
"""

import time

import numpy as np
from common import Case, show, verdict
from threadpoolctl import threadpool_limits

from hpctrg.flow.flow import Flow
from hpctrg.jobs.written_job import WrittenJob
from hpctrg.methods.layouts import Layout
from hpctrg.platform import host
from hpctrg.platform.arrays import Array, Arrays
from hpctrg.platform.machine import Machine
from hpctrg.platform.ranks import Ranks

CASE = Case("triad", 32, 5, compute={"precision": "strict"})
SIZE, PAUSE, TARGET = 3000, 5.0, 0.75


class Sampling(Arrays):
    def __init__(self) -> None:
        super().__init__()
        self.left, self.right, self.result = np.random.default_rng(0).random((3, SIZE, SIZE))
        self.samples: list[float] = []
        self.last = 0.0

    def _product(self, a: Array, b: Array, out: Array) -> None:
        start = time.perf_counter()
        if self.meter.current is self.meter.stages.get("contraction") and start > self.last + PAUSE:
            np.matmul(self.left, self.right, out=self.result)
            self.last = time.perf_counter()
            self.samples.append(self.last - start)
        super()._product(a, b, out)


def main() -> None:
    host.reuse_tile_memory()
    arrays = Sampling()
    recipe = WrittenJob.of(CASE.job()).points()[0].measurement.recipes[None]
    flow = Flow.start(recipe, Layout(Machine(arrays, Ranks(arrays))))
    while not flow.finished:
        flow.advance()
    cost = flow.history.stages["contraction"]
    rate = cost.flops / (cost.seconds - sum(arrays.samples))
    dgemm = 2 * SIZE**3 * len(arrays.samples) / sum(arrays.samples)
    goal = f"{TARGET:.0%}: {verdict(rate / dgemm, TARGET)}"
    row = [CASE, f"{rate / 1e9:.1f}", f"{dgemm / 1e9:.1f}", f"{rate / dgemm:.0%}", goal]
    show(["case", "contraction (Gflop/s)", f"DGEMM, n = {SIZE}", "share", "target"], [row])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
