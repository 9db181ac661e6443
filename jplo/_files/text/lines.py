"""A text file's lines, in any encoding, a block at a time."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from jplo._files.budget import Budget
from jplo._files.opening import head_of

_BLOCK = 2**18
_BYTES_OF_A_CHARACTER = 40
"""While its line is split into cells."""
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
# Bytes that are not UTF-8 come from a legacy code page. Digits are the same in all of those.
_TIDY = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
_TIDY |= {0xDC96: "-", 0x2212: "-", 0x2013: "-", 0xFEFF: ""}
_COMMENT = re.compile(r"\s*(%|//|sep=|#(?!N/A|[A-Z/0]+[!?])|[\s|+:]*[-=_*]{3}[-=_*\s|+:]*$)")
"""A # may also begin a spreadsheet's error. The last kind is a ruled line."""


class Line(NamedTuple):
    """Counted from 1."""

    number: int
    text: str


def _encoding(head: bytes) -> str:
    for marks, encoding in _MARKS.items():
        if head.startswith(marks):
            return encoding
    if 0 in head:
        odd, even = head[1::2].count(0), head[::2].count(0)
        if max(odd, even) > len(head) / 4 > 10 * min(odd, even):
            return "utf-16-le" if odd > even else "utf-16-be"
        raise ValueError(
            "it is neither text nor a format that jplo knows. Load it in Python, and save it "
            "with numpy.save"
        )
    return "utf-8-sig"


def blocks_of(stream: BinaryIO, budget: Budget, offset: int = 0, first: int = 1) -> Iterator[Line]:
    """Runs of whole lines from the byte `offset` on, each with its first line's number."""
    encoding = _encoding(head_of(stream))
    stream.seek(offset)
    text = io.TextIOWrapper(stream, encoding, "surrogateescape")
    try:
        while block := text.read(_BLOCK):
            pieces = [block]
            while not pieces[-1].endswith("\n") and (piece := text.readline(_BLOCK)):
                budget.check("a line of it", _BYTES_OF_A_CHARACTER * _BLOCK * (len(pieces) - 1))
                pieces.append(piece)
            block = "".join(pieces)
            yield Line(first, block.removesuffix("\n"))
            first += block.count("\n")
    finally:
        if not stream.closed:
            text.detach()


def tidy(text: str) -> str:
    """`text` with typographic minus signs, spaces and digits as plain ones."""
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_TIDY))
    return plain.rstrip("\x1a")


def is_comment(text: str) -> bool:
    """Whether a line is no row of the table."""
    return bool(_COMMENT.match(text))


def is_blank(text: str) -> bool:
    """Whether a line has nothing but empty cells."""
    return not text.strip(' \t,;|"[]')
