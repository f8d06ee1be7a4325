"""From the bytes of a text file to its lines in UTF-8, whichever program saved it."""

import codecs
import contextlib
import re
from typing import NamedTuple

from immopt.files.lines import Lines, lines_of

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
# A table in the markup itself. Numbers that stand in plain lines between tags can be read.
_WEB_PAGE = re.compile(rb"(?is)\s*(?:<|MIME-Version).{0,65536}?<(?:td|th|(?:ss:)?cell)[\s>]")
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
# What word processors and spreadsheets put in place of plain characters.
_PLAIN = {"\u2212": "-", "\ufeff": "", "\u200b": "", "\u2028": "\n", "\x85": "\n"}
_PLAIN |= dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
_PLAIN |= dict(zip("０１２３４５６７８９．－＋", "0123456789.-+", strict=True))
# A narrow blank between groups of digits. It becomes an apostrophe, which no delimiter splits.
_GROUPING = re.compile("[\u2009\u202f](?<=[0-9].)(?=[0-9]{3}(?![0-9]))")


def plain(text: str) -> str:
    if text.isascii():
        return text
    text = _GROUPING.sub("'", text)
    for odd, usual in _PLAIN.items():
        text = text.replace(odd, usual)
    return text


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def _looks_right(text: str, encoding: str) -> bool:
    """Whether the letters that are not ASCII make words."""
    words = re.findall(r"[^\x00-\x7f]+", text)
    if encoding == "cp1251":
        return all(
            word.isalpha() and (word.islower() or word.istitle() or word.isupper()) for word in words if word[1:]
        )
    ranges = {"cp932": "\u3040-\u30ff\u4e00-\u9fff", "gb2312": "\u4e00-\u9fff", "euc_kr": "\uac00-\ud7af"}[encoding]
    return all(re.fullmatch(f"[{ranges}\u3000-\u303f\uff01-\uff5e℃°μ]+", word) for word in words)


def _code_page(data: bytes) -> tuple[str, bool]:
    """Of text that is not UTF-8, and whether that is a guess. Numbers are the same in all, so only names depend on it.

    In Western text, letters that are not ASCII stand alone or in pairs.
    """
    sample = b" ".join(re.findall(rb"[^\n]*[\x80-\xff][^\n]*", data[: 2**14])[:50])
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\x7e]){2}", sample):
        return "cp1252", False
    for encoding in ("cp1251", "cp932", "gb2312", "euc_kr"):
        with contextlib.suppress(UnicodeDecodeError):
            if _looks_right(sample.decode(encoding), encoding):
                return encoding, True
    return "cp1252", True


class Text(NamedTuple):
    lines: Lines
    encoding: str
    is_guess: bool


def _in_utf8(data: bytes, given: str | None, is_lenient: bool) -> tuple[bytes, str, bool]:
    """With the encoding that it had, and whether that is a guess."""
    encoding, is_guess = given or encoding_of(data), False
    if encoding == "utf-8" and data.isascii():
        return data, encoding, is_guess
    try:
        text = data.decode(encoding, "replace" if is_lenient and encoding != "utf-8" else "strict")
    except UnicodeDecodeError as error:
        if given or encoding != "utf-8":
            cause = f"it is not {given} text" if given else f"damaged {encoding.upper()} text"
            raise ValueError(f"{cause} at byte {error.start}; try another encoding=") from None
        encoding, is_guess = _code_page(data)
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    return plain(text).encode(errors="replace"), encoding, is_guess


def _without_zero_bytes(lines: Lines, wanted: range | None) -> Lines:
    """Instruments pad their titles with them. Among numbers or control characters, they show a binary file."""
    mended = {}
    for k in lines.counts("\0").nonzero()[0].tolist():
        line = lines.text(k)
        is_binary = _CONTROL.search(line) or re.match(r"[\s\0\d.,;+-]*\0[\s\0]*\d", line)
        if is_binary and (wanted is None or k + 1 in wanted):
            raise ValueError(f"line {k + 1}: not a text file, since it holds a zero byte")
        mended[k] = line.rstrip("\0").replace("\0", " ")
    return lines.replaced(mended)


def text_of(data: bytes, given: str | None, wanted: range | None = None) -> Text:
    """Raises ValueError if the file is not text, or if only some lines are `wanted`, if those are not."""
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise ValueError(f"not a text file: it is {kind}")
    data, encoding, is_guess = _in_utf8(data, given, wanted is not None)
    if _WEB_PAGE.match(data) and wanted is None:
        raise ValueError("it is an HTML or XML page; open it in a spreadsheet program, and save it as .xlsx or .csv")
    data = data.rstrip(b"\x1a\0").replace(b"\x0c", b"")
    for end in (b"\r\r\n", b"\r\n", b"\r"):
        data = data.replace(end, b"\n") if b"\r" in data else data
    return Text(_without_zero_bytes(lines_of(data), wanted), encoding, is_guess)
