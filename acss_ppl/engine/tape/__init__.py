"""PyTensor graphs run without a compiler.

PyTensor differentiates; `lower` turns its graph into a `Tape` over a few primitives with known
shapes. A tape runs on NumPy over any number of leading batch axes, folds away whatever depends on
bound inputs alone, and is what the Stan printer reads.
"""

from acss_ppl.engine.tape.draws import RandomSource
from acss_ppl.engine.tape.lowering import lower
from acss_ppl.engine.tape.nodes import Node
from acss_ppl.engine.tape.tape import Tape

__all__ = ["Node", "RandomSource", "Tape", "lower"]
