"""A text file as blocks of whole lines in UTF-8, whatever its compression, encoding and line ends."""

import codecs
import io
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

import fsspec

from dcvx._common.errors import cannot_read

LONGEST_LINE = 1_000_000
BLOCK_BYTES = 1 << 22
UTF8_OR_WINDOWS = "utf-8-or-cp1252"


def _as_windows(error: Any) -> tuple[str, int]:
    """Digits are the same in every code page, so a wrong guess can only misspell a name."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(UTF8_OR_WINDOWS, _as_windows)


def is_compressed(path: str) -> bool:
    return fsspec.utils.infer_compression(path) is not None


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed."""
    compression = fsspec.utils.infer_compression(path)
    with ExitStack() as stack, cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        file = stack.enter_context(files.open(inner, "rb"))
        if compression == "zip" and (count := len(zipfile.ZipFile(file).namelist())) != 1:
            raise OSError(f"it holds {count} files, not one table")
        yield fsspec.compression.compr[compression](file, mode="r")


class Text(NamedTuple):
    path: str
    encoding: str

    def blocks(self, skip: int = 0, size: int | None = None) -> Iterator[bytes]:
        """All the lines after the first `skip`."""
        with opened(self.path) as file, self._decoding() as decoding:
            stream = io.TextIOWrapper(file, **decoding)
            for _ in range(skip):
                stream.readline()
            while text := stream.read(size or BLOCK_BYTES):
                yield self._checked((text + stream.readline(LONGEST_LINE + 1)).encode())

    def blocks_between(self, start: int, stop: int) -> Iterator[bytes]:
        """The lines that begin in a range of bytes, if the encoding has ASCII's line ends."""
        with opened(self.path) as file, self._decoding() as decoding:
            if start:
                file.seek(start - 1)
                file.readline()
            while (left := stop - file.tell()) > 0:
                # Blocks of equal size leave no short one at the end, of which a glance could tell nothing.
                size = left // -(-left // BLOCK_BYTES)
                if not (block := file.read(size - 1) + file.readline(LONGEST_LINE + 1)):
                    break
                is_ascii = block.isascii() and self.encoding == UTF8_OR_WINDOWS
                yield self._checked(block if is_ascii else block.decode(**decoding).encode())

    def lines_before(self, start: int) -> int:
        """Of the first line that begins at or after a byte. It takes a pass, so it is asked only for a message."""
        with opened(self.path) as file:
            blocks = (file.read(min(BLOCK_BYTES, start - 1 - at)) for at in range(0, start - 1, BLOCK_BYTES))
            return sum(block.count(b"\n") for block in blocks) + (start > 0)

    @contextmanager
    def _decoding(self) -> Iterator[dict[str, Any]]:
        try:
            codecs.lookup("utf-8" if self.encoding == UTF8_OR_WINDOWS else self.encoding)
        except LookupError:
            raise ValueError(f"Unknown encoding {self.encoding!r}.") from None
        try:
            yield (
                {"encoding": "utf-8", "errors": self.encoding}
                if self.encoding == UTF8_OR_WINDOWS
                else {"encoding": self.encoding}
            )
        except UnicodeError as error:
            raise ValueError(f"{self.path} is not {self.encoding} text: {error}. --encoding sets another.") from None

    def _checked(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise ValueError(f"{self.path} is not a text file. Save the table as CSV.")
        if len(block) - 2 - block.rfind(b"\n", 0, -1) >= LONGEST_LINE:
            raise ValueError(f"{self.path} has a line of more than {LONGEST_LINE:,} characters, which is the limit.")
        return block.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
