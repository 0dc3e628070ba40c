"""Tensors with Z_N charge sectors, sliced over ranks: contraction, decomposition, truncation."""

from hpctrg.tensors.contraction import contract, gram
from hpctrg.tensors.legs import Diagonal, Leg
from hpctrg.tensors.program import Hints
from hpctrg.tensors.tensor import Tensor

__all__ = ["Diagonal", "Hints", "Leg", "Tensor", "contract", "gram"]
