"""Contraction by labels: in charge blocks, in tiles, and over ranks.

A formula reads like einsum's, and is evaluated from left to right unless parentheses say
otherwise:

    contract("(iua,ulk),alg->ikg", A, M, X, over="i", tile="i")

One label, `over`, is sliced over the ranks. Operands that are sliced otherwise are moved, a tile at
a time. If the label is summed, the ranks' results are summed.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from hpctrg.platform.arrays import Array
from hpctrg.tensors import network, slices, stacked
from hpctrg.tensors.blocks import Blocks, sector_table, typical_size
from hpctrg.tensors.legs import Diagonal, Span, duals, tiles, within
from hpctrg.tensors.network import Node
from hpctrg.tensors.tensor import Tensor

Weights = Mapping[str, Diagonal]


def contract(
    formula: str,
    *operands: Tensor,
    weights: Weights | None = None,
    over: str = "",
    tile: str = "",
    stream: str = "",
    bulk: bool = False,
    wide: int = 0,
    batch: str = "",
) -> Tensor:
    """Join equal labels. Nothing is conjugated.

    weights: a diagonal matrix to put on the line with that label.
    over:    the label to slice over ranks; by default that of the first sliced operand.
    tile:    labels to loop over in tiles, outermost first.
    stream:  labels to loop over only if memory is short, because that repeats work.
    bulk:    a large product, which `precision: mixed` computes and stores in single precision.
    wide:    prefer tiles of up to this many times the first operand, for wider products.
    batch:   for the form ((L, R), W), the label that L shares with W; see `stacked.py`.
    """
    job = _Contraction(formula, operands, weights or {}, over, bulk, is_gram=False)
    if batch and job.stack(batch):
        tile, wide = batch, 2  # it tiles the inner product itself
    return job.run(tile, stream, wide)


def gram(
    formula: str, *operands: Tensor, weights: Weights | None = None, over: str = "", tile: str = ""
) -> Tensor:
    """G[x, x'] = sum_y t[x, y] conj(t[x', y]) in double precision, whole on every rank.

    t is the left side of the formula, x its right side, and y the other open legs of t.
    """
    job = _Contraction(formula, operands, weights or {}, over, bulk=False, is_gram=True)
    return job.run(tile, "", 0)


class _Contraction:
    def __init__(
        self,
        formula: str,
        operands: Sequence[Tensor],
        weights: Weights,
        over: str,
        bulk: bool,
        is_gram: bool,
    ) -> None:
        tree, self.terms, self.result = network.parse(formula)
        self.operands, self.is_gram = operands, is_gram
        self.legs = network.legs_by_label(self.terms, operands)
        self.dims = {label: leg.dim for label, leg in self.legs.items()}
        pairs = list(zip(self.terms, operands, strict=True))
        self.cuts = ["" if t.cut is None else term[t.cut] for term, t in pairs]
        self.machine = next((t for t in operands if t.cut is not None), operands[0]).machine
        self.arrays = self.machine.arrays
        self.dtype = self.machine.dtype(any(t.dtype.kind == "c" for t in operands), bulk)
        self.root = network.build(tree, self.terms, operands)
        self.nodes = list(self.root.walk())
        self.leaves = [node for node in self.nodes if not node.children]
        if is_gram:
            self.root.rows = "".join(c for c in self.root.labels if c in self.result)
            self.root.columns = "".join(c for c in self.root.labels if c not in self.result)
        elif sorted(self.root.labels) != sorted(self.result):
            raise ValueError(f"{formula!r} leaves {self.root.labels!r} open")
        self.over = self._sliced_label(over)
        self.weights = {
            label: (self._smallest_with(label), weight)
            for label, weight in weights.items()
            if not weight.is_identity
        }
        #: The part of each leg that is being worked on.
        self.spans: dict[str, Span] = {label: leg.span for label, leg in self.legs.items()}
        if self.over:
            leg = self.legs[self.over]
            self.spans[self.over] = slices.held(self.machine, leg, self.machine.ranks.rank)
            self.dims[self.over] = -(-leg.dim // self.machine.ranks.size)
        self.mine = dict(self.spans)
        #: Each operand's elements on this rank, and the part of each leg that they are.
        self.sources = {
            n: (t.data, {c: t.held(axis) for axis, c in enumerate(term)})
            for n, (term, t) in enumerate(pairs)
        }
        self.values: dict[Node, tuple[dict[Any, Array], int]] = {}
        self.out: Blocks | None = None

    def _sliced_label(self, over: str) -> str:
        if self.machine.ranks.size == 1:
            return ""
        if over or not any(self.cuts):
            return over
        if self.is_gram:  # only a leg that is summed against the conjugate can be sliced
            summed = self.root.columns
            longest = max(summed, key=self.dims.__getitem__)
            return next((cut for cut in self.cuts if cut and cut in summed), longest)
        return next(cut for cut in self.cuts if cut)

    def _smallest_with(self, label: str) -> Node:
        holders = [leaf for leaf in self.leaves if label in leaf.labels]
        return min(holders, key=lambda leaf: math.prod(leg.dim for leg in leaf.legs))

    def stack(self, batch: str) -> bool:
        left = self.root.children[0].children[0]
        p = [
            (leg, self.dims[c])
            for c, leg in zip(left.labels, left.legs, strict=True)
            if c in left.rows and c != batch
        ]
        if typical_size([leg for leg, _ in p], [dim for _, dim in p]) < stacked.NARROWEST:
            return False
        self.root = network.stack(self.root, batch)
        self.nodes = list(self.root.walk())
        return True

    def run(self, tile: str, stream: str, wide: int) -> Tensor:
        room = self.machine.room / self.dtype.itemsize
        preferred = self.arrays.tile_bytes / self.dtype.itemsize
        self.small_tile = min(room, preferred)
        if wide:
            first = self.terms[0]
            size = typical_size(self.operands[0].legs, [self.dims[c] for c in first])
            preferred = max(preferred, wide * size)
        limits = dict.fromkeys(stream, 2 * room) | dict.fromkeys(tile, min(room, preferred))
        self.widths = network.tile_widths(self.nodes, self.dims, limits)
        self.loops = list(self.widths)
        for node in self.nodes:
            node.level = self._level(node.below)
        # Ranks differ in their number of tiles of `over`, so no move may lie inside that loop.
        outer = self.loops[: self.loops.index(self.over)] if self.over in self.loops else self.loops
        self.moves = {
            leaf: {c for c in leaf.labels if c in outer and c != self.cuts[leaf.operand]}
            for leaf in self.leaves
            if self.cuts[leaf.operand] not in ("", self.over)
        }
        if self.loops or len(self.root.children) > 2:
            self.out = self._new_result()
        self._visit(0)
        return self._finish()

    def _level(self, labels: frozenset[str] | set[str]) -> int:
        return max((n + 1 for n, label in enumerate(self.loops) if label in labels), default=0)

    def _visit(self, level: int) -> None:
        """Evaluate what depends on the first `level` loops alone, then run the inner loops."""
        moved = [leaf for leaf, tiled in self.moves.items() if self._level(tiled) == level]
        for leaf in moved:
            self._move(leaf)
        here = [node for node in self.nodes if node.level == level]
        for node in here:
            self._evaluate(node)
        if level < len(self.loops):
            label = self.loops[level]
            for span in self.arrays.loop(tiles(self.mine[label], self.widths[label])):
                self.spans[label] = span
                self._visit(level + 1)
        for node in here:
            self.values.pop(node, None)
        for leaf in moved:
            self.sources.pop(leaf.operand, None)

    def _move(self, leaf: Node) -> None:
        """Fetch the current tile of an operand that is sliced along another label than `over`."""
        operand, labels = self.operands[leaf.operand], leaf.labels
        spans = {c: self.spans[c] if c in self.moves[leaf] else self.legs[c].span for c in labels}
        data = slices.move(
            operand.data.part({labels.index(c): spans[c] for c in self.moves[leaf]}),
            tuple(leg.part(spans[c]) for c, leg in zip(labels, leaf.legs, strict=True)),
            slices.Spread(operand.machine, labels.index(self.cuts[leaf.operand])),
            slices.Spread(
                self.machine, labels.index(self.over) if self.over in leaf.below else None
            ),
        )
        if self.over in leaf.below:
            spans[self.over] = self.mine[self.over]
        self.sources[leaf.operand] = data, spans

    def _evaluate(self, node: Node) -> None:
        if len(node.children) > 2:
            (w, _), (left, _), (right, _) = map(partial(self._take, node), node.children)
            split = len(node.children[0].groups[0])
            stacked.add_stacked_product(self._target(), left, right, w, split, self.small_tile)
            return
        data = self._product(node) if node.children else self._operand(node)
        if node.groups:
            groups = [tuple(map(node.labels.index, group)) for group in node.groups]
            self.values[node] = data.grouped(groups, self.dtype), data.charge
            return
        if node is self.root and not self.is_gram:
            self._store(data)
            return
        rows, columns = (tuple(map(node.labels.index, g)) for g in (node.rows, node.columns))
        matrices = data.matrices(rows, columns, self.dtype)
        if node is not self.root:
            self.values[node] = matrices, data.charge
            return
        del data
        out = self._new_result()
        for q, target in (out.sectors or {}).items():
            if q in matrices:
                adjoint = matrices[q].conj().T if self.dtype.kind == "c" else matrices[q].T
                self.arrays.matmul(matrices[q], adjoint, target)
        self._store(out)

    def _operand(self, leaf: Node) -> Blocks:
        data, held = self.sources[leaf.operand]
        if leaf in self.moves and self._level(self.moves[leaf]) == leaf.level:
            del self.sources[leaf.operand]
        labels = leaf.labels
        spans = {
            n: within(held[c], self.spans[c])
            for n, c in enumerate(labels)
            if held[c] != self.spans[c]
        }
        weights = {
            labels.index(label): weight.part(self.spans[label])
            for label, (holder, weight) in self.weights.items()
            if holder is leaf
        }
        return data.part(spans).scaled(weights)

    def _take(self, node: Node, child: Node) -> tuple[dict[Any, Array], int]:
        """A child's value, which is freed unless an outer loop made it."""
        return self.values.pop(child) if child.level == node.level else self.values[child]

    def _product(self, node: Node) -> Blocks:
        (a, charge_a), (b, charge_b) = map(partial(self._take, node), node.children)
        legs = tuple(leg.part(self.spans[c]) for c, leg in zip(node.labels, node.legs, strict=True))
        split = len(node.children[0].rows)
        sectors = {}
        for q, rows, columns in sector_table(legs, charge_a + charge_b, split):
            if q in a:
                sectors[q] = self.arrays.matmul(a[q], b[(q - charge_a) % legs[0].modulus])
            else:
                sectors[q] = self.arrays.zeros((rows.size, columns.size), self.dtype)
        return Blocks(
            self.arrays, legs, charge_a + charge_b, self.dtype, split=split, sectors=sectors
        )

    def _new_result(self) -> Blocks:
        if self.is_gram:
            rows = tuple(self.legs[c] for c in self.root.rows)
            return Blocks.new(self.arrays, rows + duals(rows), 0, self.dtype, len(rows), zero=True)
        legs = tuple(self.legs[c].part(self.mine[c]) for c in self.root.labels)
        charge = sum(operand.charge for operand in self.operands)
        first = self.root.children[0]
        split = len(first.groups[0] if first.groups else first.rows)
        return Blocks.new(self.arrays, legs, charge, self.dtype, split, zero=True)

    def _target(self) -> Blocks:
        """The part of the result that the current tile adds to."""
        assert self.out is not None
        labels = "" if self.is_gram else self.root.labels
        tiled = {n: c for n, c in enumerate(labels) if c in self.loops}
        return self.out.part({n: within(self.mine[c], self.spans[c]) for n, c in tiled.items()})

    def _store(self, data: Blocks) -> None:
        if self.out is None:
            self.out = data
            return
        target = self._target()
        whole = target is self.out
        totals: Any = target.sectors if whole else target.blocks
        for key, piece in ((data.sectors or {}) if whole else data.blocks).items():
            totals[key] += piece

    def _finish(self) -> Tensor:
        assert self.out is not None
        if self.over and (self.is_gram or self.over not in self.result):
            for _, matrix in sorted((self.out.sectors or {}).items()):
                self.machine.ranks.sum(matrix)
        legs = tuple(self.legs[c] for c in self.result)
        if self.is_gram:
            order = [self.result.index(c) for c in self.root.rows]
            both = (*order, *(n + len(order) for n in order))
            return Tensor(self.machine, legs + duals(legs), self.out, both)
        cut = self.result.index(self.over) if self.over and self.over in self.result else None
        return Tensor(
            self.machine, legs, self.out, tuple(map(self.result.index, self.root.labels)), cut
        )
