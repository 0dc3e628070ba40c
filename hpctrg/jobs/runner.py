"""Running points: skip the finished, resume the interrupted, and stop all ranks at one step."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from hpctrg.errors import JobError, Stopped, StorageError
from hpctrg.jobs import files, results
from hpctrg.jobs.checkpoints import Checkpoints
from hpctrg.jobs.fitting import choose_rooms
from hpctrg.jobs.locks import BusyError, Claim
from hpctrg.jobs.planning import Setup
from hpctrg.jobs.point import Point
from hpctrg.jobs.progress import Progress
from hpctrg.jobs.results import Result
from hpctrg.jobs.stopping import StopRequest
from hpctrg.methods import METHODS
from hpctrg.methods.layouts import LAYOUTS, Layout
from hpctrg.observables.flow import Flow
from hpctrg.platform.launch import Platform, open_platform
from hpctrg.platform.machine import PRECISIONS, Machine
from hpctrg.platform.ranks import Ranks

log = logging.getLogger(__name__)

POINTS_FILE = "points.json"


def result_path(point: Point) -> Path | None:
    return point.output and point.output / f"{point.name}.h5"


def register(points: Sequence[Point]) -> None:
    """Note the job's points in its output directory, so that `status` knows what is missing."""
    output = points[0].output
    if output is None:
        return
    listed = [
        {"name": p.name, "swept": p.swept_values, "steps": len(p.job.schedule)} for p in points
    ]
    text = json.dumps({"format_version": 1, "points": listed})
    try:
        output.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise JobError(f"output: {output} cannot be a directory: {error.strerror}") from error
    path = output / POINTS_FILE
    if not path.is_file() or path.read_bytes() != text.encode():
        files.write_text(path, text)


class Runner:
    """Every method is collective."""

    def __init__(
        self, ranks: Ranks, stop: StopRequest | None = None, by_stage: bool = False
    ) -> None:
        self.ranks, self.stop, self.by_stage = ranks, stop or StopRequest(), by_stage
        self.rooms: dict[str, int] = {}
        self._next_step_seconds = 0.0
        self._has_worked = False
        self._said: set[str] = set()

    def say(self, message: str, level: int = logging.INFO, once: bool = False) -> None:
        if self.ranks.rank == 0 and message not in self._said:
            log.log(level, "%s", message)
        if once:
            self._said.add(message)

    @contextmanager
    def platform(self, point: Point) -> Iterator[Platform]:
        compute = point.job.compute
        with open_platform(self.ranks, compute.backend, compute.gpu_aware_mpi) as platform:
            platform.arrays.by_stage = self.by_stage
            yield platform

    def check(self, points: Sequence[Point]) -> None:
        """Refuse, before any work or write, a backend that is absent or a point that cannot fit."""
        found: dict[str, tuple[bool, int]] = {}
        for point in points:
            if point.job.compute.backend not in found:
                with self.platform(point) as where:
                    found[point.job.compute.backend] = where.arrays.name == "cupy", where.memory

        def setup_of(point: Point) -> Setup:
            on_gpu, memory = found[point.job.compute.backend]
            return Setup(self.ranks.size, on_gpu, point.job.compute.memory or memory)

        def missing() -> list[Point]:
            return [p for p in points if not ((path := result_path(p)) and path.is_file())]

        self.rooms |= self.ranks.on_first(lambda: choose_rooms(missing(), setup_of))

    def layout(self, point: Point, where: Platform) -> Layout:
        compute = point.job.compute
        room = self.rooms.get(point.name, (compute.memory or where.memory) // 16)
        machine = Machine(where.arrays, self.ranks, PRECISIONS[compute.precision], room)
        return LAYOUTS[compute.layout](machine)

    def run(self, points: Sequence[Point], chosen: Sequence[int] | None = None) -> Iterator[Result]:
        """The result of each point. One that another process holds is left for the end."""
        numbers = range(len(points)) if chosen is None else chosen
        self.check([points[n] for n in numbers])
        self.ranks.on_first(lambda: register(points))
        waiting = []
        for number in numbers:
            point = points[number]
            if point.swept:
                self.say(f"point {number + 1}/{len(points)}: {point.label}")
            try:
                yield self.result(point, result_path(point))
            except BusyError as error:
                if len(numbers) == 1:
                    raise
                self.say(f"{error}; going on with the others", logging.WARNING)
                waiting.append(point)
        for point in waiting:
            yield self.result(point, result_path(point))

    def result(
        self, point: Point, path: Path | None, is_settled: Callable[[Flow], bool] | None = None
    ) -> Result:
        """From `path` if it is there. A flow may end before its last step once `is_settled`."""
        with ExitStack() as stack:
            claims: list[Claim] = []

            def claim() -> Result | None:
                assert path is not None
                assert point.output is not None
                if stored := results.find(path):
                    return stored
                claims.append(Claim(point.output, path.stem))
                stack.callback(claims[0].release)
                return results.find(path)  # its last owner may just have finished

            if path is not None and (stored := self.ranks.on_first(claim)):
                self.say(f"already computed: {path}")
                return Result(stored, reused=True)
            self._stop_if_asked("before the next point")
            with self.platform(point) as where:
                result, checkpoints = self._compute(point, where, path, claims, is_settled)
            if path is not None:
                self.ranks.on_first(lambda: results.write(path, result))
            for kept in checkpoints:
                kept.prune(int(point.job.checkpoint.keep and is_settled is None))
            return result

    def _compute(
        self,
        point: Point,
        where: Platform,
        path: Path | None,
        claims: list[Claim],
        is_settled: Callable[[Flow], bool] | None,
    ) -> tuple[Result, list[Checkpoints]]:
        self._introduce(point, where)
        where.arrays.start_counting_memory()
        layout, recipes, every = (
            self.layout(point, where),
            point.measurement.recipes,
            point.job.checkpoint.every,
        )
        outcomes, stores, first_step = {}, [], 0
        progress = Progress(len(recipes), len(point.job.schedule), self.ranks.rank == 0)
        with closing(progress):
            for number, (shift, recipe) in enumerate(recipes.items()):
                store = None
                if path is not None and point.output is not None:
                    store = Checkpoints(point.output, point.flow_key(recipe), path.stem, layout)
                    stores.append(store)
                flow = store and store.resume(recipe)
                if flow is not None:
                    self.say(f"resuming from the checkpoint of step {flow.steps_done}")
                    first_step = flow.steps_done if shift is None else first_step
                flow = flow or Flow.start(recipe, layout)
                while not (flow.finished or (is_settled and is_settled(flow))):
                    start = time.monotonic()
                    flow.advance()
                    progress.show(number, flow)
                    self._has_worked, self._next_step_seconds = True, time.monotonic() - start
                    is_last = flow.finished and number == len(recipes) - 1
                    reason = None if is_last else self._reason_to_stop()
                    due = every and not flow.steps_done % every
                    if flow.finished:
                        due = every and (point.job.checkpoint.keep or not is_last)
                    if store and (due or reason):
                        self.ranks.on_first(lambda: claims[0].check())
                        self._write(store, flow, optional=is_last)
                    if reason:
                        raise _stopped(reason, f"after step {flow.steps_done}", bool(store))
                outcomes[shift] = flow.outcome()
                del flow
        result = results.record(point, outcomes, first_step, where)
        self._warn_of_doubts(point, result)
        return result, stores

    def _write(self, store: Checkpoints, flow: Flow, optional: bool) -> None:
        try:
            store.write(flow)
        except StorageError as error:
            if not optional:
                raise
            self.say(f"the last checkpoint is not kept: {error}", logging.WARNING)

    def _reason_to_stop(self) -> str | None:
        return next(
            filter(None, self.ranks.collect(self.stop.reason(self._next_step_seconds))), None
        )

    def _stop_if_asked(self, when: str) -> None:
        """Not before one step is done, so that a requeued job always gets further."""
        if self._has_worked and (reason := self._reason_to_stop()):
            raise _stopped(reason, when, True)

    def _introduce(self, point: Point, where: Platform) -> None:
        job, keys = point.job, point.job.method
        self.say(f"running on {where.describe()}", once=True)
        if keys.name == "triad" and job.model.dim < 4:
            self.say(f"triad runs as ATRG in {job.model.dim}D, so r has no effect", once=True)
        given = {"r": keys.r, "r_bond": keys.r_bond > 1, "eta": keys.eta, "q": keys.q}
        for name in (name for name in given if given[name] and name not in METHODS[keys.name].keys):
            self.say(f"method.{name} has no effect on {keys.name}", once=True)

    def _warn_of_doubts(self, point: Point, result: Result) -> None:
        for name in point.job.observables:
            if result.get(f"{name}_error", 0) > 0.02 * abs(result[name]) + 1e-6:
                self.say(
                    f"{name} = {result[name]:.6g} moves by {result[f'{name}_error']:.2g} when the "
                    "step of the derivative is doubled; try another derivative_step",
                    logging.WARNING,
                )


def _stopped(reason: str, when: str, stored: bool) -> Stopped:
    advice = (
        "run the same command again to resume" if stored else "without an output nothing is kept"
    )
    return Stopped(f"stopped by {reason} {when}; {advice}")
