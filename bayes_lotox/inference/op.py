"""The kernel as a PyTensor Op."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_lotox.kernels.lane_memory import data_of
from bayes_lotox.kernels.sweep import GRADIENT, call_sweep, load_sweep

_CACHE_VERSION = 2  # raise it when the numba implementation below changes


class ForwardAlgorithm(Op):
    """(theta, packed integers, packed floats) -> (log-likelihood, its gradient in theta)."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        theta, integers, floats = (np.ascontiguousarray(value) for value in inputs)
        out = np.empty(len(theta))
        value = load_sweep()(GRADIENT, *(array.ctypes.data for array in (theta, integers, floats, out)))
        output_storage[0][0], output_storage[1][0] = np.asarray(value), out

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False], [False, False]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if isinstance(cotangents[1].type, DisconnectedType):
            gradient = cotangents[0] * outputs[1]
        else:
            gradient = grad_not_implemented(self, 0, inputs[0], "the kernel has no second derivatives")
        return [gradient, DisconnectedType()(), DisconnectedType()()]


@register_funcify_default_op_cache_key(ForwardAlgorithm)
def _implement_in_numba(op: Op, node: Apply | None = None, **options: Any) -> Any:
    load_sweep()

    @numba_njit
    def forward_algorithm(theta: Any, integers: Any, floats: Any) -> Any:
        size = len(theta)
        memory = np.empty(2 * size)  # the gradient, then a contiguous theta
        for i in range(size):
            memory[size + i] = theta[i]
        value = call_sweep(
            GRADIENT, data_of(memory[size:]), data_of(integers), data_of(floats), data_of(memory)
        )
        return np.asarray(value), memory[:size]

    return forward_algorithm, _CACHE_VERSION


forward_algorithm: Any = ForwardAlgorithm()
