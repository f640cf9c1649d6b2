"""How kernels are compiled, cached on disk and called by name."""

import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

logger = logging.getLogger("bayes_lotox")

# Inner functions are only called from compiled code; leaving out their wrappers shortens the first run.
inner: Callable[..., Any] = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)

# Copied into each caller, where a constant number of states unrolls its loops.
inlined: Callable[..., Any] = numba.njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True
)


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
