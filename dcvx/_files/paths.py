"""From what the user typed to the files that it names."""

import atexit
import re
import shutil
import sys
import tempfile
import zipfile
from contextlib import nullcontext
from pathlib import Path

import dask
import fsspec

from dcvx._common.errors import cannot_read

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_COMPRESSED = {b"\x1f\x8b": ".gz", b"BZh9": ".bz2", b"\xfd7zXZ": ".xz"}


def expanded(pattern: str) -> list[str]:
    """Paths that a worker can open, whatever its working directory."""
    with cannot_read(pattern, ValueError):
        if pattern == "-" or ("://" not in pattern and _is_pipe(pattern)):
            return [_saved(pattern)]
        files, path = fsspec.url_to_fs(pattern)
        found = [path] if files.exists(path) else sorted(files.glob(path))
        if not found:
            raise FileNotFoundError("No such file or directory")
        paths = []
        for one in found:
            if files.isdir(one) and not any(files.exists(f"{one}/{mark}") for mark in _ZARR_MARKS):
                parts = [part for part in files.find(one) if part.endswith((".parquet", ".pq"))]
                if not parts:
                    raise IsADirectoryError("it is a folder, but neither a zarr store nor one of Parquet files")
                paths += parts
            else:
                paths.append(one)
    paths = sorted(paths, key=_naturally)
    return [files.unstrip_protocol(path) for path in paths] if "://" in pattern else paths


def _naturally(path: str) -> list[str]:
    """part.2 comes before part.10."""
    return [word.zfill(30) if word.isdigit() else word for word in re.split(r"(\d+)", path)]


def _is_pipe(pattern: str) -> bool:
    return pattern == "/dev/stdin" or Path(pattern).is_fifo()


def _saved(pipe: str) -> str:
    """A table is read more than once, so a pipe is copied to a temporary file that is named for its content."""
    if pipe == "-" and sys.stdin.isatty():
        raise OSError("nothing is piped to standard input")
    folder = tempfile.mkdtemp(prefix="dcvx-", dir=dask.config.get("temporary-directory", None))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, "standard-input" if pipe == "-" else Path(pipe).name).resolve()
    with nullcontext(sys.stdin.buffer) if pipe == "-" else Path(pipe).open("rb") as source, path.open("wb") as copy:
        copy.write(start := source.read(8))
        shutil.copyfileobj(source, copy)
    suffix = next((suffix for mark, suffix in _COMPRESSED.items() if start.startswith(mark)), "")
    if start.startswith(b"PK\3\4"):
        with zipfile.ZipFile(path) as archive:
            suffix = ".zip" if len(archive.namelist()) == 1 else ".xlsx"
    return str(path.rename(f"{path}{suffix}"))
