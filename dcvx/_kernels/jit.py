"""How kernels are compiled and kept on disk, and the array types that they take.

Two parts are built from numba's internals, which is why pyproject.toml bounds numba's version.

The cache replaces numba's own, which watches only a kernel's own file and so runs old code after a helper in another
file has changed. That one also raises when a file is damaged or the disk is full. Here any change to a file in this
package starts a new cache, and whatever goes wrong costs a compile and nothing else.

A helper exists only inside its callers. numba would optimise it and make machine code of it, and do both again in each
caller that inlines it, and for each constant that it is called with. Here that work is done once, in the kernel.
"""

import hashlib
import inspect
import os
import pickle
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core import serialize
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult, compile_extra
from numba.core.compiler import Flags as CompilerFlags
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numba.misc.appdirs import user_cache_dir
from numpy.typing import NDArray

from dcvx._common.interrupts import interrupt_deferred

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
_SOURCES = Path(__file__).parent
_VERSIONS_KEPT = 8  # Several installations may share one cache.


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _source_version() -> str | None:
    """Return a digest of every kernel's source and of the compilers' versions, or None if there is no source."""
    with suppress(OSError):
        if sources := [(file.name, file.read_bytes()) for file in sorted(_SOURCES.glob("*.py"))]:
            return _digest(sources, numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)
    return None


_VERSION = _source_version()


class KernelCache(NullCache):
    """It takes the place of a numba dispatcher's cache, and has its methods."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own cache first imports all that a compile would need, which is slow. Kernels call none of it.
        for folder in _folders():
            with suppress(Exception):
                checksum, code = self._entry(folder, signature, context).load(signature)
                if checksum == hashlib.sha256(code).digest():  # Damaged machine code would load, and then crash.
                    with suppress(OSError):
                        os.utime(folder)  # This marks it as in use.
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if _source_version() != _VERSION or compiled.library.has_dynamic_globals:
            return  # Either dcvx was upgraded under this process, or the code holds addresses in it.
        for folder in _folders():
            with suppress(Exception):
                folder.mkdir(parents=True, exist_ok=True)
                code = serialize.dumps(compiled._reduce())
                entry = self._entry(folder, signature, compiled.target_context)
                entry.flush()  # Its index may be damaged.
                entry.save(signature, (hashlib.sha256(code).digest(), code))
                _remove_least_used(folder.parent)
                return

    def _entry(self, folder: Path, signature: Any, context: Any) -> Any:
        """Each signature and processor has its own files, so that processes which compile at once cannot mix them."""
        processor = context.codegen().magic_tuple()
        return IndexDataCacheFile(str(folder), f"{self._name}-{_digest(str(signature), processor)}", _VERSION)


def _folders() -> list[Path]:
    """Return the folders where this version's kernels may be. They are written to the first that takes them."""
    chosen = numba.config.CACHE_DIR  # NUMBA_CACHE_DIR sets it.
    places = [chosen] if chosen else [_SOURCES / "__pycache__", user_cache_dir("numba", appauthor=False)]
    return [Path(place, "dcvx-kernels", _VERSION) for place in places] if _VERSION else []


def _remove_least_used(versions: Path) -> None:
    with suppress(OSError):
        for folder in sorted(versions.iterdir(), key=os.path.getmtime)[:-_VERSIONS_KEPT]:
            shutil.rmtree(folder, ignore_errors=True)


class _Unfinished(JITCodeLibrary):
    """This LLVM code is only ever linked into other code, so it is not optimised by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


def _inlined(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the function in a form that kernels can call. The `options` are as for `numba.njit`."""

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        own = {"nopython": True, "forceinline": True, "no_cpython_wrapper": True}
        flags = cpu_target.options.parse_as_flags(CompilerFlags(), options | own)
        flags.no_compile = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__qualname__)
        return compile_extra(typing, target, function, arguments, None, flags, {}, library)

    @wraps(function)
    def call(_: Any, *arguments: Any) -> Any:
        result = compiled(tuple(map(types.unliteral, arguments)))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, values)

        return result.signature, emit

    # An intrinsic's first parameter is the typing context.
    context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_ONLY)
    call.__signature__ = inspect.Signature([context, *inspect.signature(function).parameters.values()])  # type: ignore[attr-defined]
    return intrinsic(call)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk if it is in this package."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set.
        return function
    if function.__module__.startswith(f"{__package__}."):
        compiled._cache = KernelCache(f"{function.__module__.rpartition('.')[2]}.{function.__name__}")
    # Ctrl-C while LLVM loads or links can leave a module that is freed twice, which crashes the process.
    compiled.compile = interrupt_deferred()(compiled.compile)
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(_Function, function if numba.config.DISABLE_JIT else _inlined(function, _OPTIONS))
