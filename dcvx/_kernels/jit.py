"""How every kernel is compiled, and the array types that they take."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from dcvx._common.interrupts import interrupt_deferred
from dcvx._kernels.cache import KernelCache
from dcvx._kernels.inlining import inlined

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Full fastmath would assume that no slope bound is infinite.
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Kernels never allocate, so they can do without reference counts, for which threads would contend.
    "_nrt": False,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk if it is in this package."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    if compiled is function:  # under NUMBA_DISABLE_JIT
        return function
    if function.__module__.startswith(f"{__package__}."):
        compiled._cache = KernelCache(f"{function.__module__.rpartition('.')[2]}.{function.__name__}")
    # Ctrl-C while LLVM loads or links can leave a module that is freed twice, which crashes the process.
    compiled.compile = interrupt_deferred()(compiled.compile)
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(_Function, function if numba.config.DISABLE_JIT else inlined(function, _OPTIONS))
