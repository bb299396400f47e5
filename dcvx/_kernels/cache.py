"""The compiled kernels on disk. Whatever goes wrong with them costs a compile, and nothing else.

numba's own cache watches only a kernel's own file, so it runs old code after a helper in another file has changed,
and it raises when a file is damaged or the disk is full. This one is built from numba's internals, which is why
pyproject.toml bounds numba's version.
"""

import hashlib
import os
import pickle
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import user_cache_dir

_SOURCES = Path(__file__).parent
_VERSIONS_KEPT = 8  # several installations may share one cache


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _source_version() -> str | None:
    """A digest of every kernel's source and of the compilers' versions. None if there is no source to read."""
    with suppress(OSError):
        if sources := [(file.name, file.read_bytes()) for file in sorted(_SOURCES.glob("*.py"))]:
            return _digest(sources, numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)
    return None


_VERSION = _source_version()


class KernelCache(NullCache):
    """Takes the place of a numba dispatcher's cache, and has its methods."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own cache first imports all that a compile would need, which is slow. Kernels call none of it.
        for folder in _folders():
            with suppress(Exception):
                checksum, code = self._entry(folder, signature, context).load(signature)
                if checksum == hashlib.sha256(code).digest():  # damaged machine code would load, and then crash
                    with suppress(OSError):
                        os.utime(folder)  # marks it as in use
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if _source_version() != _VERSION or compiled.library.has_dynamic_globals:
            return  # dcvx was upgraded under this process, or the code holds addresses in it
        for folder in _folders():
            with suppress(Exception):
                folder.mkdir(parents=True, exist_ok=True)
                code = serialize.dumps(compiled._reduce())
                entry = self._entry(folder, signature, compiled.target_context)
                entry.flush()  # its index may be damaged
                entry.save(signature, (hashlib.sha256(code).digest(), code))
                _remove_least_used(folder.parent)
                return

    def _entry(self, folder: Path, signature: Any, context: Any) -> Any:
        """Each signature and processor has its own files, so that processes which compile at once cannot mix them."""
        processor = context.codegen().magic_tuple()
        return IndexDataCacheFile(str(folder), f"{self._name}-{_digest(str(signature), processor)}", _VERSION)


def _folders() -> list[Path]:
    """Where this version's kernels may be. They are written to the first that takes them."""
    chosen = numba.config.CACHE_DIR  # NUMBA_CACHE_DIR
    places = [chosen] if chosen else [_SOURCES / "__pycache__", user_cache_dir("numba", appauthor=False)]
    return [Path(place, "dcvx-kernels", _VERSION) for place in places] if _VERSION else []


def _remove_least_used(versions: Path) -> None:
    with suppress(OSError):
        for folder in sorted(versions.iterdir(), key=os.path.getmtime)[:-_VERSIONS_KEPT]:
            shutil.rmtree(folder, ignore_errors=True)
