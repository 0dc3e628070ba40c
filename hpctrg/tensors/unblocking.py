"""A tensor without its charge blocks, for what breaks the symmetry. No rank gathers it."""

from hpctrg.platform.arrays import Array
from hpctrg.tensors import slices
from hpctrg.tensors.legs import Leg, Span
from hpctrg.tensors.tensor import Tensor


def states_of(leg: Leg, span: Span) -> list[int]:
    starts = leg.slices
    return [starts[q].start + n for q, start, stop in span for n in range(start, stop)]


def fill_dense(target: Array, t: Tensor, axes: tuple[int, ...]) -> None:
    """Write this rank's elements into a dense array, whose axes are these legs of t."""
    in_memory = tuple(map(t.order.index, axes))
    places = [t.data.legs[n].slices for n in in_memory]
    target[...] = 0
    for key, block in t.data.blocks.items():
        index = tuple(at[key[n]] for at, n in zip(places, in_memory, strict=True))
        target[index] = block.transpose(in_memory)


def without_blocks(t: Tensor) -> tuple[Tensor, list[int]]:
    """Every element stays on its rank, so the last leg is reordered. Also returns that order."""
    t, machine = t.sliced(-1), t.machine
    legs = [Leg.of({0: leg.dim}, leg.flow, 1) for leg in t.legs]
    out = Tensor.empty(machine, legs, t.dtype, cut=t.ndim - 1)
    for block in out.data.blocks.values():
        fill_dense(block, t, out.order)
    spans = (slices.held(machine, t.legs[-1], rank) for rank in range(machine.ranks.size))
    return out, [state for span in spans for state in states_of(t.legs[-1], span)]
