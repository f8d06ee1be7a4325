"""From the bytes of a text file to its lines, whichever program saved it."""

import codecs
import re

MAX_LINE = 2**24  # Characters.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x93NUMPY": "a NumPy file; read it with numpy.load",
}
# What word processors and spreadsheets put in place of plain characters.
_PLAIN = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u3000": " ", "\ufeff": "", "\u200b": "", "\x0c": ""}


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def lines_of(data: bytes) -> list[str]:
    """The file's lines. Raises ValueError if it is not text."""
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise ValueError(f"not a text file: it is {kind}")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"damaged {encoding.upper()} text at byte {error.start}") from None
        # Numbers are the same in every legacy code page, so this guess can affect only a header's letters.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x1a\0")
    if not text.isascii() or "\x0c" in text:
        for odd, plain in _PLAIN.items():
            text = text.replace(odd, plain)
    lines = re.split(r"\r{0,2}\n|[\r\u2028\x85]", text)
    for number, line in enumerate(lines, 1):
        if "\0" in line:
            raise ValueError(f"line {number}: not a text file, since it holds a zero byte")
        if len(line) > MAX_LINE:
            raise ValueError(f"line {number} is longer than the limit of {MAX_LINE:,} characters")
    return lines
