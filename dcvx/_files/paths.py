"""From what the user typed to the files that it names, and from a file's path to its bytes or its lines of text."""

import atexit
import codecs
import io
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import IO, Any, NamedTuple

import dask
import fsspec

from dcvx._common.errors import InputError, cannot_read, listing
from dcvx._files.table import Note
from dcvx._store.files import without_file_scheme

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_COMPRESSED = {b"\x1f\x8b": ".gz", b"BZh9": ".bz2", b"\xfd7zXZ": ".xz"}
_PARQUET_NAME = re.compile(r"\.(parquet|pq)$", re.IGNORECASE)
_TEXT_NAME = re.compile(r"\.[ct]sv(\.(gz|bz2|xz|zip|zst))?$", re.IGNORECASE)
LONGEST_LINE = 1_000_000
BLOCK_BYTES = 1 << 22
UTF8_OR_WINDOWS = "utf-8-or-cp1252"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def expanded(patterns: Sequence[str], note: Note) -> list[str]:
    """List the files that paths, folders and globs name, in a form that does not depend on the working directory."""
    paths, pattern_of = [], dict[str, str]()
    for pattern in patterns:
        for path in _files_of(without_file_scheme(pattern), note):
            if pattern_of.setdefault(path, pattern) == pattern:
                paths.append(path)
            else:  # A shell expands ** to a folder and to the files in it too.
                note(f"{path} is named more than once, and is read once.")
    return paths


def _files_of(pattern: str, note: Note) -> list[str]:
    with cannot_read(pattern, ValueError):
        if pattern in ("-", "/dev/stdin") or ("://" not in pattern and Path(pattern).is_fifo()):
            return [_saved(pattern)]
        files, path = fsspec.url_to_fs(pattern)
        root = re.split(r"[*?[]", path)[0].rpartition("/")[0]  # This is the folder in which a glob starts.
        found = [path] if files.exists(path) else _visible(files.glob(path), root, path.removeprefix(root), note)
        if not found:
            raise FileNotFoundError("No such file or directory")
        paths = set[str]()
        for one in found:
            is_folder = files.isdir(one) and not any(files.exists(f"{one}/{mark}") for mark in _ZARR_MARKS)
            paths.update(_parts_in(files, one, note) if is_folder else [one])
        if not paths:
            raise IsADirectoryError(
                f"it has no Parquet or CSV files. Name others by a pattern, such as '{pattern}/*.txt'"
            )
    return [files.unstrip_protocol(one) if "://" in pattern else one for one in sorted(paths, key=_naturally)]


def _parts_in(files: Any, folder: str, note: Note) -> list[str]:
    """List a folder's Parquet files, whatever their suffixes, or else its CSV files."""
    sizes = {path: facts["size"] for path, facts in files.find(folder, detail=True).items()}
    visible = _visible([path for path in sizes if sizes[path] or _PARQUET_NAME.search(path)], folder, "", note)
    texts = set(filter(_TEXT_NAME.search, visible))
    parts = {path for path in set(visible) - texts if _PARQUET_NAME.search(path) or files.head(path, 4) == b"PAR1"}
    if (parts := parts or texts) and (others := sorted(set(visible) - parts)):
        note(f"These files are of another kind than the rest of their folder, and are not read: {listing(others, 3)}.")
    return list(parts)


def _visible(paths: list[str], folder: str, pattern: str, note: Note) -> list[str]:
    """Pass over the names below a folder that start with a dot or an underscore, unless the pattern asks for such.

    pyarrow does so in a folder. Spark leaves unfinished parts in `_temporary`, and Jupyter keeps copies in
    `.ipynb_checkpoints`. But a text file may be called `_extra.csv` for no such reason.
    """
    spelt_out = [name for name in pattern.split("/") if name.startswith((".", "_"))]

    def is_hidden(name: str) -> bool:
        is_marked = name.startswith(".") or (name.startswith("_") and not _TEXT_NAME.search(name))
        return is_marked and not any(fnmatch(name, one) for one in spelt_out)

    hidden = {path for path in paths if any(map(is_hidden, path.removeprefix(folder).split("/")))}
    if tables := sorted(path for path in hidden if _PARQUET_NAME.search(path) or _TEXT_NAME.search(path)):
        note(f"These files are hidden or temporary, and are not read: {listing(tables, 3)}.")
    return [path for path in paths if path not in hidden]


def _naturally(path: str) -> list[str]:
    """Make a key for sorting by which part.2 comes before part.10."""
    return [word.zfill(30) if word.isdigit() else word for word in re.split(r"(\d+)", path)]


def _saved(pipe: str) -> str:
    """Copy a pipe to a temporary file with the suffix of its content, since a table is read more than once."""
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


def is_compressed(path: str) -> bool:
    return fsspec.utils.infer_compression(path) is not None


def size_of(path: str) -> int | None:
    """Give the bytes of a file, 0 for a folder, and None for a path that is not there."""
    with cannot_read(path), suppress(FileNotFoundError):
        files, inner = fsspec.url_to_fs(path)
        facts = files.info(inner)
        return 0 if facts["type"] == "directory" else int(facts["size"] or 0)
    return None


@contextmanager
def opened(path: str, decompress: bool = True) -> Iterator[IO[bytes]]:
    """Open a file for its bytes, and decompress them if its suffix says so."""
    compression = fsspec.utils.infer_compression(path) if decompress else None
    with ExitStack() as stack, cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        file = stack.enter_context(files.open(inner, "rb"))
        if compression == "zip" and (count := len(zipfile.ZipFile(file).namelist())) != 1:
            raise OSError(f"it holds {count} files, not one table")
        if decompress and isinstance(file, fsspec.spec.AbstractBufferedFile):  # Its own `readline` takes no limit.
            file = io.BufferedReader(file)
        yield fsspec.compression.compr[compression](file, mode="r")


def _as_windows(error: Any) -> tuple[str, int]:
    """Decode bytes that are not UTF-8. All code pages share the digits, so a wrong guess only misspells a name."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(UTF8_OR_WINDOWS, _as_windows)


class Text(NamedTuple):
    """A text file, which is read in blocks of whole lines in UTF-8."""

    path: str
    encoding: str

    def blocks(self, skip: int = 0, size: int | None = None) -> Iterator[bytes]:
        """Read all the lines after the first `skip`."""
        with opened(self.path) as file, self._decoding() as decoding:
            stream = io.TextIOWrapper(file, **decoding)
            for _ in range(skip):
                stream.readline()
            while text := stream.read(size or BLOCK_BYTES):
                yield self._checked((text + stream.readline(LONGEST_LINE + 1)).encode())

    def blocks_between(self, start: int, stop: int) -> Iterator[bytes]:
        """Read the lines that begin in a range of bytes. The encoding must have ASCII's line ends."""
        with opened(self.path) as file, self._decoding() as decoding:
            if start:
                file.seek(start - 1)
                file.readline()
            while (left := stop - file.tell()) > 0:
                if not (block := file.read(min(left, BLOCK_BYTES) - 1) + file.readline(LONGEST_LINE + 1)):
                    break
                is_ascii = block.isascii() and self.encoding == UTF8_OR_WINDOWS
                yield self._checked(block if is_ascii else block.decode(**decoding).encode())

    def name_line(self, start: int, above: int, line: int) -> str:
        """Name a line of a block, which lies `above` lines after the byte `start`. This may take a pass."""
        if start:
            with opened(self.path) as file:
                blocks = (file.read(min(BLOCK_BYTES, start - 1 - at)) for at in range(0, start - 1, BLOCK_BYTES))
                above += sum(block.count(b"\n") for block in blocks) + 1
        return f"line {above + line + 1} of {self.path}"

    @contextmanager
    def _decoding(self) -> Iterator[dict[str, Any]]:
        """Give the arguments for decoding the file, and name the file in any error that comes of it."""
        encoding, errors = ("utf-8", self.encoding) if self.encoding == UTF8_OR_WINDOWS else (self.encoding, "strict")
        try:
            codecs.lookup(encoding)
            yield {"encoding": encoding, "errors": errors}
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError as error:
            raise InputError(f"{self.path} is not {encoding} text: {error}. --encoding sets another.") from None

    def _checked(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise InputError(f"{self.path} has a NUL byte, so it is not a text file. Save the table as CSV.")
        if len(block) - 2 - block.rfind(b"\n", 0, -1) >= LONGEST_LINE:
            raise InputError(f"{self.path} has a line of more than {LONGEST_LINE:,} characters, which is the limit.")
        return block.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


def likely_encoding(path: str, head: bytes, note: Note) -> str:
    """Tell a file's encoding from its first bytes. Text in UTF-16 has a zero in every other byte."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.utf_8_decode(head, "strict", False)  # The head may end inside a character.
    except UnicodeDecodeError:
        note(f"{path} is not UTF-8, so it is read as Windows-1252. --encoding sets another.")
    return UTF8_OR_WINDOWS
