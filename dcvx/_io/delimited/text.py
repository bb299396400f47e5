"""A text file as batches of lines, whatever its compression, encoding and line ends."""

import codecs
import io
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import fsspec

from dcvx._common.errors import cannot_read

LONGEST_LINE = 1_000_000
_BATCH_CHARACTERS = 1 << 21
UTF8_OR_WINDOWS = "utf-8-or-cp1252"


def _as_windows(error: Any) -> tuple[str, int]:
    """Digits are the same in every code page, so a wrong guess can only misspell a name."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(UTF8_OR_WINDOWS, _as_windows)


def is_compressed(path: str) -> bool:
    return fsspec.utils.infer_compression(path) is not None


@contextmanager
def opened(path: str, content: bytes | None) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed, unless `content` stands in for them."""
    if content is not None:
        yield io.BytesIO(content)
        return
    compression = fsspec.utils.infer_compression(path)
    with ExitStack() as stack, cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        file = stack.enter_context(files.open(inner, "rb"))
        if compression == "zip" and (count := len(zipfile.ZipFile(file).namelist())) != 1:
            raise OSError(f"it holds {count} files, not one table")
        yield fsspec.compression.compr[compression](file, mode="r")


class Lines:
    def __init__(self, file: IO[bytes], path: str, encoding: str) -> None:
        self._path, self._encoding = path, encoding
        decoding: dict[str, Any] = {"encoding": encoding}
        if encoding == UTF8_OR_WINDOWS:
            decoding = {"encoding": "utf-8", "errors": encoding}
        try:
            self._stream = io.TextIOWrapper(file, **decoding)
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}.") from None

    def batch(self, characters: int = _BATCH_CHARACTERS) -> list[str]:
        """The next lines without their ends, of about this many characters. None are left if it is empty."""
        try:
            text = self._stream.read(characters) + self._stream.readline(LONGEST_LINE + 1)
        except UnicodeError as error:
            raise ValueError(f"{self._path} is not {self._encoding} text: {error}. --encoding sets another.") from None
        if "\0" in text:
            raise ValueError(f"{self._path} is not a text file. Save the table as CSV.")
        lines = text.removeprefix("\ufeff").rstrip("\x1a").removesuffix("\n").split("\n") if text else []
        if max(map(len, lines), default=0) > LONGEST_LINE:
            raise ValueError(f"{self._path} has a line of more than {LONGEST_LINE:,} characters, which is the limit.")
        return lines

    def __iter__(self) -> Iterator[str]:
        while lines := self.batch(0):
            yield lines[0]
