"""Checkpoints: one piece per rank, then a manifest that makes them count. See docs/files.md."""

import logging
import shutil
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hpctrg.errors import StorageError
from hpctrg.flow.flow import Flow
from hpctrg.flow.history import History
from hpctrg.flow.recipe import Recipe
from hpctrg.methods.layouts import Layout
from hpctrg.methods.sites import SITES, CanonicalSite, Site
from hpctrg.platform.meter import Cost
from hpctrg.storage import files, rank_files
from hpctrg.tensors import Tensor

log = logging.getLogger(__name__)

MANIFEST = "manifest.h5"


def step_of(folder: Path) -> int:
    return int(folder.name.rpartition("-step")[2])


def folders_of(output: Path, pattern: str) -> list[Path]:
    """The checkpoint folders that match `flow/point`, the furthest first."""
    found = (output / "checkpoints").glob(f"{pattern}-step[0-9][0-9][0-9]")
    return sorted((f for f in found if f.is_dir() and f.name[0] != "."), key=step_of, reverse=True)


class Checkpoints:
    """Those of one flow of one point. Those that other points left of the flow are only read."""

    def __init__(self, output: Path, flow_key: str, point: str, layout: Layout) -> None:
        self.output, self.flow_key, self.point, self.layout = output, flow_key, point, layout
        self.ranks = layout.machine.ranks
        #: The steps of the last checkpoints that are known to be whole.
        self.good: list[int] = []

    def write(self, flow: Flow) -> None:
        folder = (
            self.output / "checkpoints" / self.flow_key / f"{self.point}-step{flow.steps_done:03}"
        )
        with self.layout.machine.stage("checkpoint"):
            self.ranks.on_first(lambda: shutil.rmtree(folder, ignore_errors=True))
            tensors: dict[str, Tensor] = {}
            sites = {name: _outline(site, tensors) for name, site in flow.sites.items()}
            try:
                piece = folder / f"rank{self.ranks.rank}.h5"
                spans = self.ranks.collect(
                    self.ranks.together(lambda: rank_files.write(piece, tensors))
                )
                manifest = {
                    "flow": self.flow_key,
                    "impurities": [found.name for found in flow.recipe.impurities],
                    "history": asdict(flow.history),
                    "sites": sites,
                    "spans": spans,
                }
                self.ranks.on_first(lambda: _publish(folder, manifest))
            except StorageError as error:
                if self.ranks.rank == 0:
                    shutil.rmtree(folder, ignore_errors=True)
                error.args = (f"{error}. What was stored before is whole; run again to resume.",)
                raise
            self.good = [*self.good[-1:], flow.steps_done]
            self.prune(2)
        flow.book_overhead("checkpoint")

    def prune(self, keep: int) -> None:
        """Remove all but this point's last `keep` good checkpoints."""
        if self.ranks.rank == 0:
            for folder in folders_of(self.output, f"{self.flow_key}/{self.point}"):
                if not keep or step_of(folder) not in self.good[-keep:]:
                    shutil.rmtree(folder, ignore_errors=True)

    def resume(self, recipe: Recipe) -> Flow | None:
        """The furthest whole checkpoint that lies on this flow's way."""
        for folder in self.ranks.on_first(lambda: folders_of(self.output, f"{self.flow_key}/*")):
            own = folder.name.startswith(self.point)
            if step_of(folder) > len(recipe.schedule) or not (own or step_of(folder)):
                continue
            try:
                flow = self._read(folder, recipe)
            except files.NewerFormatError:
                raise
            except StorageError as error:
                if self.ranks.rank == 0:
                    log.warning("skipping the checkpoint of step %d: %s", step_of(folder), error)
                continue
            if flow is not None:
                self.good = [flow.steps_done] * own
                return flow
        return None

    def _read(self, folder: Path, recipe: Recipe) -> Flow | None:
        manifest = self.ranks.on_first(lambda: _read_manifest(folder))
        history = _history(manifest["history"])
        if (
            manifest["flow"] != self.flow_key
            or not recipe.schedule.leads_through(history.schedule, history.closed)
            or not {found.name for found in recipe.impurities} <= set(manifest["impurities"])
        ):
            return None
        with self.layout.machine.stage("checkpoint"):
            sites = self.ranks.together(lambda: self._read_sites(folder, manifest))
        for name, site in sites.items():
            if isinstance(site, CanonicalSite) and not recipe.mirror:
                sites[name] = replace(site, v=site.backward)
        flow = Flow(recipe, self.layout, sites, history)
        flow.book_overhead("checkpoint")
        return flow

    def _read_sites(self, folder: Path, manifest: dict[str, Any]) -> dict[str, Site]:
        with ExitStack() as stack:
            reader = rank_files.Reader(folder, manifest["spans"], self.layout.home, stack)
            return {
                name: SITES[site["form"]].from_parts(
                    {part: reader.part(outline) for part, outline in site["parts"].items()}
                )
                for name, site in manifest["sites"].items()
            }


def _outline(site: Site, tensors: dict[str, Tensor]) -> dict[str, Any]:
    form = next(name for name, kind in SITES.items() if isinstance(site, kind))
    parts = {name: rank_files.outline(part, tensors) for name, part in site.parts().items()}
    return {"form": form, "parts": parts}


def _publish(folder: Path, manifest: dict[str, Any]) -> None:
    with files.write_hdf5(folder / MANIFEST, "checkpoint") as stored:
        files.put_json(stored, "manifest", manifest)
    files.sync_directory(folder)


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).exists():
        raise StorageError("it was not written to the end")
    with files.read_hdf5(folder / MANIFEST, "checkpoint") as stored:
        return dict(files.get_json(stored, "manifest"))


def _history(stored: dict[str, Any]) -> History:
    """Times and flops carry over. Peak memory is of the ranks that run now."""
    costs: dict[str, Any] = {
        kind: {name: Cost(**cost | {"peak_memory": 0}) for name, cost in stored[kind].items()}
        for kind in ("stages", "overhead")
    }
    unknown: dict[str, Any] = {"cuts": [{}] * (len(stored["schedule"]) + 1)}
    return History(**unknown | stored | costs)
