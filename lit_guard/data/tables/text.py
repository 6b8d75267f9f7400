"""Opens a text file whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from lit_guard.errors import LitGuardError

MAX_BYTES = 16 * 2**30
#: For a format that is parsed whole: XML, JSON and workbooks.
MAX_DOCUMENT_BYTES = 2**29
MAX_LINE_BYTES = 16 * 2**20
#: Past its first 64 MB, a gzip file may unpack to this many times its size. Sparse 0/1 tables reach 300.
MAX_EXPANSION = 500
_PIECE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = (
    (rb"\x80[\x02-\x05]|\(dp0\n|\(lp0\n", "a pickle, which can run code and is never loaded"),
    (rb"PK\x03\x04", "a zip archive, a workbook or a PyTorch pickle"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook of the old .xls kind"),
    (rb"PAR1\x15", "a Parquet file"),
    (rb"\x93NUMPY", "a NumPy array"),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed with something other than gzip"),
)
_EAST_ASIAN = ("cp932", "cp949", "cp950", "gb18030")
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1255", "cp1256", *_EAST_ASIAN, "koi8_r")
_WESTERN = frozenset("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœšžÀÁÂÃÄÅÆÇÈÉÊËÍÎÑÓÔÖØÚÜŒŠŽ’‘“”–—…€°µ§ªº«»®©™·×±\xa0")
#: Western where they stand alone or open a sentence. Within a word they are letters of another code page.
_SYMBOLS = re.compile(r"(?<!\S)([£¥¢½¼¾](?!\S)|[¿¡](?=[A-Za-z]))|(?<=m)[²³](?!\S)")


@dataclass
class Text:
    """Lines that are already in memory."""

    content: str = ""
    encoding: str = "utf-8"
    guessed: bool = False

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """Yield its lines, each ending in LF."""
        yield io.StringIO(self.content, newline=None)


class TextFile(Text):
    """A file that has been checked to be text within the limits.

    Attributes:
        guessed: Whether the encoding is a legacy code page that nothing declared.
    """

    def __init__(self, path: Path, encoding: str | None = None, long_lines: bool = False) -> None:
        self.path, self._long_lines = path, long_lines
        self.guessed = False
        with decompress(self.path) as file:
            start = file.read(4096)
        for pattern, kind in _NOT_TEXT:
            if re.match(pattern, start):
                raise LitGuardError(
                    f"{path}: is {kind}, not a text table. Save it as CSV, or give it its suffix."
                )
        declared = next((name for mark, name in _MARKS if start.startswith(mark)), _unmarked_utf16(start))
        self.encoding = declared or encoding or "utf-8"
        line = self._first_undecodable_line()
        if line is not None and not (declared or encoding) and (guess := self._code_page()):
            self.encoding, self.guessed = guess, True
            line = self._first_undecodable_line()
        if line is not None:
            raise LitGuardError(
                f"{path}, line {line}: is not {self.encoding} text, and its encoding cannot be told. "
                "Save the file as UTF-8, or name the code page, as in --data.encoding=cp1251."
            )

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        with decompress(self.path) as file, io.TextIOWrapper(file, self.encoding) as text:
            yield text

    def _first_undecodable_line(self) -> int | None:
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        strict = codecs.getincrementaldecoder(self.encoding)()
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        line, length = 1, 0
        for piece in read_chunks(self.path):
            text = newlines.decode(decoder.decode(piece, not piece), not piece)
            try:
                strict.decode(piece, not piece)
            except UnicodeError:
                return line + text.partition("\ufffd")[0].count("\n")
            if "\0" in text:
                line += text.partition("\0")[0].count("\n")
                raise LitGuardError(
                    f"{self.path}, line {line}: holds a NUL byte. Save the table as plain text."
                )
            length = len(text) - text.rfind("\n") if "\n" in text else length + len(text)
            line += text.count("\n")
            if length > MAX_LINE_BYTES and not self._long_lines:
                raise LitGuardError(
                    f"{self.path}, line {line}: is longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                    "Check that the file is a table."
                )
        return None

    def _code_page(self) -> str | None:
        """Return the one code page in which the file's words make sense, if there is one."""
        words: dict[bytes, None] = {}
        for piece in read_chunks(self.path):
            if not piece.isascii():
                # Not the words at the ends of a piece, which may be cut within a character.
                found = re.split(rb"[\x00-\x3f]+", piece)[: -1 if len(piece) == _PIECE else None]
                words |= dict.fromkeys(word[:200] for word in found if not word.isascii())
                break
        if not words or 3 * sum(_is_utf8(word) for word in words) >= len(words):
            return None  # UTF-8 with stray bytes.
        sample = b" ".join(list(words)[:2000])
        western = _SYMBOLS.sub("", sample.decode("cp1252", "replace"))
        foreign = [character for character in western if not character.isascii()]
        if _WESTERN.issuperset(foreign) and 2 * len(foreign) <= len(western) + 1:
            return "cp1252"
        from charset_normalizer import from_bytes

        matches = list(from_bytes(sample, cp_isolation=["cp1252", *_CODE_PAGES]))
        if not matches or len(foreign) < 40 or matches[0].chaos > 0.1:
            return None
        best = matches[0]
        rivals = [other for other in matches[1:] if other.chaos <= best.chaos + 0.02]
        return best.encoding if all(best.coherence > other.coherence + 0.1 for other in rivals) else None


@contextmanager
def decompress(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file's bytes, gzipped or not."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise LitGuardError(f"{path}: the gzip data is corrupt or truncated. Copy it again.") from None
    except OSError as error:
        raise LitGuardError(f"{path}: {error.strerror}. Check the path.") from None


def require_unpacked_size(path: Path, size: int, limit: int = MAX_BYTES) -> None:
    if size > min(limit, max(64 * _PIECE, MAX_EXPANSION * path.stat().st_size)):
        raise LitGuardError(
            f"{path}: is past the limit of {limit >> 20:,} MB for its format, or of unpacking to "
            f"{MAX_EXPANSION} times its size. If the file is sound, save it as plain CSV or as .npz."
        )


def read_chunks(path: Path, limit: int = MAX_BYTES) -> Iterator[bytes]:
    """Yield a file's unpacked bytes within the limits, and last an empty piece."""
    with decompress(path) as file:
        while piece := file.read(_PIECE):
            require_unpacked_size(path, max(path.stat().st_size, file.tell()), limit)
            yield piece
    yield b""


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode("utf-8", "replace")


def _unmarked_utf16(start: bytes) -> str | None:
    """Detect UTF-16 with no byte-order mark: its ASCII characters show as zeros in every other place."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if 8 * max(even, odd) <= len(start) or 4 * min(even, odd) > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
