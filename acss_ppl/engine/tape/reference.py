"""PyTensor's own evaluation of a graph, with no compiler, to hold a tape against."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import Softplus
from pytensor.tensor.elemwise import Elemwise

from acss_ppl.engine.tape.fallback import compiled, performer, typed, ufunc_of


def _ufunc(scalar: Any) -> Any:
    # PyTensor's softplus takes one number at a time, which on many rows would outlast the fit.
    return partial(np.logaddexp, 0.0) if isinstance(scalar, Softplus) else ufunc_of(scalar)


def evaluate(outputs: Sequence[Variable], inputs: Mapping[Variable, Any]) -> list[Any]:
    """Return the values of `outputs` for one value of each input, by none of a tape's own rules."""
    known = dict(inputs)

    def value_of(variable: Variable) -> Any:
        if variable in known:
            return typed(known[variable], variable)
        return variable.data if isinstance(variable, Constant) else variable.get_value()

    with np.errstate(all="ignore"):
        for apply in toposort(outputs, blockers=list(known)):
            op = apply.op
            values = [value_of(variable) for variable in apply.inputs]
            if isinstance(op, OpFromGraph):
                results = evaluate(
                    op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True))
                )
            elif isinstance(op, HasInnerGraph):
                results = compiled(apply, "FAST_COMPILE")(*values)
            elif isinstance(op, Elemwise) and len(apply.outputs) == 1:
                # `perform` would look for a C compiler first. In double precision, as tapes run.
                wide = [v.astype(float) if "float" in apply.outputs[0].dtype else v for v in values]
                ufunc = _ufunc(op.scalar_op)
                # A sum or a product may have any number of terms, and NumPy's takes two.
                is_chained = isinstance(ufunc, np.ufunc) and len(wide) != ufunc.nin
                results = [reduce(ufunc, wide) if is_chained else ufunc(*wide)]
            else:
                results = performer(apply)(*values)
            known.update(zip(apply.outputs, results, strict=True))
    return [value_of(output) for output in outputs]
