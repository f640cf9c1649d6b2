"""The PyMC model's log density and gradient, compiled once for all models, as nutpie's C callbacks.

Data, sizes and priors are arguments, so nothing is compiled for a refit. The callbacks find the compiled
function and its arguments in a table of addresses; they hold no GIL, so chains run side by side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.pytensorf import rewrite_pregrad

from bayes_lotox.inference.pymc_model import declare_posterior
from bayes_lotox.kernels.compiling import c_function, once
from bayes_lotox.kernels.lanes import doubles

_INPUTS = {
    "packed_integers": "int32",
    "map_rows": "int64",
    "map_columns": "int64",
    **dict.fromkeys(("packed_floats", "stick_alpha", "stick_beta", "logit_mean", "logit_scale"), "float64"),
    **dict.fromkeys(("map_weights", "theta_origin"), "float64"),
}
_ARGUMENTS = tuple(getattr(types, dtype)[::1] for dtype in ("float64", "float64", *_INPUTS.values()))
_RESULT = types.Tuple([types.Array(types.float64, 0, "C"), types.float64[:], types.float64[:]])
_TABLE = types.CPointer(
    types.int64
)  # the function's address, the number of sticks, then (address, length) pairs
_NOT_FINITE, _FAILED = 4, -1  # nutpie's codes: a divergence, and an error that ends the run


def _compile_graph() -> Any:
    inputs = {name: pt.vector(name, dtype=dtype) for name, dtype in _INPUTS.items()}
    with pm.Model(check_bounds=False) as model:
        declare_posterior(inputs)
    logp = rewrite_pregrad(model.logp())
    gradients: Any = pytensor.grad(logp, model.value_vars)
    outputs = [logp, *gradients]
    function = pm.compile(
        [*model.value_vars, *inputs.values()], outputs, mode="NUMBA", on_unused_input="ignore"
    )
    dispatcher = function.vm.jit_fn
    signature = (types.Tuple(_ARGUMENTS),)  # it takes *args, which numba passes as it does separate arguments
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    if [(kind.dtype, kind.ndim) for kind in compiled.signature.return_type] != [
        (k.dtype, k.ndim) for k in _RESULT
    ]:
        raise RuntimeError(f"PyTensor compiled a function that returns {compiled.signature.return_type}")
    return compiled


@intrinsic
def _call_graph(typing: Any, table: Any, point: Any, size: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def entry(i: int) -> Any:
            return builder.load(builder.gep(values[0], [ir.IntType(64)(i)]))

        spans = [
            (values[1], entry(1)),
            (builder.gep(values[1], [entry(1)]), builder.sub(values[2], entry(1))),
        ]
        for i, kind in enumerate(_ARGUMENTS[2:]):
            spans.append(
                (
                    builder.inttoptr(entry(2 + 2 * i), context.get_data_type(kind.dtype).as_pointer()),
                    entry(3 + 2 * i),
                )
            )
        arrays = []
        for kind, (data, length) in zip(_ARGUMENTS, spans, strict=True):
            array, width = (
                context.make_array(kind)(context, builder),
                ir.IntType(64)(kind.dtype.bitwidth // 8),
            )
            context.populate_array(
                array, data=data, shape=[length], strides=[width], itemsize=width, meminfo=None
            )
            arrays.append(array._getvalue())
        function = builder.inttoptr(
            entry(0), context.call_conv.get_function_type(_RESULT, _ARGUMENTS).as_pointer()
        )
        status, result = context.call_conv.call_function(builder, function, _RESULT, _ARGUMENTS, arrays)
        result = builder.select(status.is_error, cgutils.get_null_value(result.type), result)
        return context.make_tuple(builder, signature.return_type, [status.is_error, result])

    return types.Tuple([types.boolean, _RESULT])(table, point, size), lower


def _density(size: int, point: Any, gradient: Any, value: Any, table: Any) -> int:
    failed, (logp, of_sticks, of_logits) = _call_graph(table, point, size)
    if failed:
        return _FAILED
    total = value[0] = logp[()]
    for i in range(size):
        gradient[i] = of_sticks[i] if i < table[1] else of_logits[i - table[1]]
        total += gradient[i]
    return 0 if np.isfinite(total) else _NOT_FINITE


def _record(size: int, recorded: int, point: Any, out: Any, table: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return 0


@dataclass(frozen=True)
class _Callbacks:
    graph: Any
    density: Any
    record: Any


@once
def load_density() -> _Callbacks:
    density = c_function(
        _density, types.int64(types.int64, doubles, doubles, doubles, _TABLE), "the PyMC model"
    )
    record = c_function(_record, types.int64(types.int64, types.int64, doubles, doubles, _TABLE), None)
    # With fast maths, freshly compiled and cached code round differently, and one seed gives two traces.
    with pytensor.config.change_flags(numba__fastmath=False):
        return _Callbacks(_compile_graph(), density, record)


def for_nutpie(
    inputs: dict[str, np.ndarray], initial_point: Callable[[int], np.ndarray]
) -> CompiledPyMCModel:
    """A model for `nutpie.sample`, whose one variable `point` is the unconstrained position."""
    callbacks = load_density()
    arrays = {name: np.ascontiguousarray(inputs[name], dtype=dtype) for name, dtype in _INPUTS.items()}
    sticks, size = len(arrays["stick_alpha"]), len(arrays["stick_alpha"]) + len(arrays["logit_mean"])
    address = callbacks.graph.library.get_pointer_to_function(callbacks.graph.fndesc.llvm_func_name)
    table = [
        address,
        sticks,
        *(number for array in arrays.values() for number in (array.ctypes.data, len(array))),
    ]
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=callbacks.density,
        compiled_expand_func=callbacks.record,
        initial_point_func=initial_point,
        shared_data=arrays,  # keeps them alive
        shared_var_keys={},
        user_data=np.array(table, np.int64),
        n_expanded=size,
        shape_info=(["point"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"point": (size,)},
        _coords={},
    )
