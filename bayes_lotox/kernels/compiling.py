"""How kernels are compiled, cached on disk and called by name."""

import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import compiler
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

logger = logging.getLogger("bayes_lotox")


class _Unfinished(JITCodeLibrary):
    """Code that is optimised and assembled only as a part of its outermost caller."""

    def add_ir_module(self, module: Any) -> None:
        # Our loops are short and already on vectors: unrolling by a count that is not constant slows them.
        hints = [["llvm.loop.unroll.runtime.disable"], ["llvm.loop.isvectorized", ir.IntType(32)(1)]]
        loop = module.add_metadata([module.add_metadata(hint) for hint in hints])
        loop.operands = (loop, *loop.operands)
        for block in (block for function in module.functions for block in function.blocks):
            if isinstance(block.terminator, ir.Branch):
                block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def inner(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """Let compiled code, and only that, call `function`.

    `numba.njit` would finish each function alone and again in every caller. That takes several times as
    long, and shapes its loops before it is known that they have a constant length.
    """

    @functools.cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.forceinline = "numpy", inline
        library = _Unfinished(target.codegen(), function.__name__)
        return compiler.compile_extra(
            cpu_target.typing_context, target, function, arguments, None, flags, {}, library
        )

    class Call(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    return function


def inlined(function: Callable[..., Any]) -> Any:
    """Like `inner`, but copied into each caller, where a constant number of states unrolls its loops."""
    return inner(function, inline=True)


@functools.cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def c_function(function: Callable[..., Any], signature: Any, purpose: str | None) -> Any:
    """Compile `function` to a C function, or load it from disk. Calls to it hold no GIL."""
    compiled = CFunc(
        function, (signature.args, signature.return_type), locals={}, options={"error_model": "numpy"}
    )
    compiled.enable_caching()
    # numba watches only the function's own file, and would run stale code after a change to another.
    index = compiled._cache._cache_file
    index._source_stamp = (index._source_stamp, _sources_digest())
    if purpose and not index._load_index():
        logger.info("Compiling %s (first run only) ...", purpose)
    compiled.compile()
    return compiled


def publish(name: str, compiled: Any) -> None:
    """Let other compiled code call a C function by name, without compiling a copy of it."""
    llvmlite.binding.add_symbol(name, compiled.address)


def once[T](load: Callable[[], T]) -> Callable[[], T]:
    """Run a loader a single time, also when threads ask at the same moment."""
    loaded: list[T] = []

    @functools.wraps(load)
    def get() -> T:
        if not loaded:
            with global_compiler_lock:
                if not loaded:
                    loaded.append(load())
        return loaded[0]

    return get
