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
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x89HDF": "an HDF5 file; read it with h5py",
    b"%PDF": "a PDF file",
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
# What word processors and spreadsheets put in place of plain characters.
_PLAIN = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u3000": " ", "\ufeff": "", "\u200b": "", "\x0c": ""}
_PLAIN |= dict(zip("０１２３４５６７８９．－＋", "0123456789.-+", strict=True))


def encoding_of(data: bytes) -> str:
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
    encoding = encoding_of(data)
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
    for end in ("\r\r\n", "\r\n", "\r", "\u2028", "\x85"):
        text = text.replace(end, "\n")
    lines = text.split("\n")
    for number, line in enumerate(lines if "\0" in text or len(text) > MAX_LINE else (), 1):
        if "\0" in line:  # Instruments pad their titles with them.
            lines[number - 1] = line.rstrip("\0").replace("\0", " ")
            if _CONTROL.search(line) or re.match(r"[\s\0\d.,;+-]*\0[\s\0]*\d", line):
                raise ValueError(f"line {number}: not a text file, since it holds a zero byte")
        if len(line) > MAX_LINE:
            raise ValueError(f"line {number} is longer than the limit of {MAX_LINE:,} characters")
    return lines
