"""Functions that exist only inside their callers.

numba optimises every function and makes machine code of it, and does both again in each caller that inlines it, and
again for each constant that it is called with. Here that work is done once, in the kernel. Like the cache, this is
built from numba's internals.
"""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags as CompilerFlags
from numba.core.compiler import compile_extra
from numba.core.registry import cpu_target
from numba.extending import intrinsic


class _Unfinished(JITCodeLibrary):
    """LLVM code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


def inlined(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """The function as kernels can call it, with `options` as for `numba.njit`."""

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
