"""Reading a table from lines of text: choosing its section, and saying what was passed over."""

import dataclasses
import re
from typing import NamedTuple

from immopt.files import comments, dialects, headers, plain, sections, suspicions, thousands
from immopt.files.body import Body
from immopt.files.cells import NUMBER, TEXT, Dialect
from immopt.files.columns import columns_of
from immopt.files.decoding import text_of
from immopt.files.description import merged, spans
from immopt.files.grid import Grid
from immopt.files.headers import Header
from immopt.files.lines import Lines, lines_of, with_whole_cells
from immopt.files.options import Reading
from immopt.files.rows import Row, rows_of
from immopt.files.sections import Section
from immopt.files.table import Table

Found = tuple[Table, list[str]]  # With the warnings about it.


def _listed(found: list[Section]) -> str:
    entries = [
        f"{k} ({f'{section.title}, ' if section.title else ''}line {section.rows[0].line}, {section.size} rows)"
        for k, section in enumerate(found[:6], 1)
    ]
    return ", ".join(entries) + ", …" * (len(found) > 6)


def _under_header(rows: list[Row], dialect: Dialect, line: int) -> list[Section]:
    """The table that follows the line which the user has named, with that line's names."""
    head = next((row for row in rows if row.line == line), None)
    found = plain.find([row for row in rows if row.line >= line], dialect) if head and head.kinds else []
    found = found or sections.find([row for row in rows if row.line > line], dialect)
    if head is None or not found:
        raise ValueError(f"header={line}: that line is empty, or no numbers follow it")
    found[0].header = headers.given(head, found[0].rows, found[0].width, dialect)
    return found[:1]


def _parts(found: list[Section], dialect: Dialect) -> tuple[Section, list[Section]]:
    """The best table, and all blocks that could be asked for.

    Rows that begin with words, above a table, are settings.
    """
    plain = [s for s in found if len(s.numeric) > 1 and len(s.rows) > 1 and not s.is_labelled]
    settings = [s for s in found if s.is_labelled and not s.names and plain and s.rows[0] < plain[-1].rows[0]]
    best = max(found, key=lambda section: (not any(section is other for other in settings), section.merit))

    def is_table(s: Section) -> bool:
        is_alike = s.rows[0] > best.rows[0] and s.width == best.width and len(s.rows) > 3
        return len(s.numeric) > 1 and len(s.rows) > 1 and (s.rows[0].kinds[0] != TEXT or is_alike)

    return best, [part for s in found if s is best or is_table(s) for part in sections.blocks(s, dialect)]


def _chosen(best: Section, parts: list[Section], wanted: str | int | None) -> tuple[Section, list[str]]:
    if wanted is None:
        if len(parts) == 1:
            return best, []
        rows = {row.line for row in best.rows}
        taken = [str(k) for k, part in enumerate(parts, 1) if part.rows[0].line in rows]
        what = (
            f"{', '.join(taken[:6])}{', …' * (len(taken) > 6)} were stacked"
            if len(taken) > 1
            else f"the longest, {taken[0]}, was read"
        )
        return best, [
            f"there are {len(parts)} blocks: {_listed(parts)}. Of these {what}; "
            "choose with section=, or stack alike ones with section='all'"
        ]
    if wanted == "all":
        alike = [section for section in parts if (section.numeric, section.width) == (best.numeric, best.width)]
        return dataclasses.replace(best, rows=[row for section in alike for row in section.rows]), []
    named = [part for part in parts if part.title.casefold() == str(wanted).casefold()]
    named = named or [part for k, part in enumerate(parts, 1) if str(k) == str(wanted)]
    if not named:
        raise ValueError(f"there is no section {wanted!r}; the sections are {_listed(parts)}")
    return named[0], []


class Layout(NamedTuple):
    section: Section
    notes: list[str]
    parts: list[Section]  # All that could have been chosen.


def _named_lines(rows: list[Row], dialect: Dialect, reading: Reading) -> Section:
    if reading.section is not None:
        raise ValueError("lines= and section= both say where the data are; give one of them")
    section = sections.named([row for row in rows if row.line != reading.header], reading.lines, dialect)
    if reading.header:
        if (head := next((row for row in rows if row.line == reading.header), None)) is None:
            raise ValueError(f"header={reading.header}: that line is empty; say header=0")
        section.header = headers.given(head, section.rows, section.width, dialect)
    return section


def _could_be_data(rows: list[Row], section: Section, parts: list[Section]) -> list[Row]:
    """The rows outside all tables that have the very cells of this one's."""
    known = {row.line for part in (section, *parts) for row in part.rows}
    known |= {section.header.row.line} if section.header.row else set()
    usual = {row.kinds for row in section.rows if row.values and row.kinds[0] != TEXT}
    return [row for row in rows if row.kinds in usual and row.line not in known]


def _about_skipped(skipped: list[Row], section: Section) -> str:
    count, first, last = sum(row.size for row in skipped), skipped[0], skipped[-1]
    more = f" and {count - 1} more" if count > 1 else ""
    is_packed = section.width > 3 and last > section.rows[-1] and set(last.kinds) == {NUMBER}
    return (
        f"skipped line {first.line} ({first.text.strip()[:40]!r}){more}, in or next to the table. "
        + "If each line holds several points, the rows are packed, and the last ones are lost. " * is_packed
        + "If that is data, correct it; if not, a # before it says so"
        + f", as does lines={section.rows[0].line, section.rows[-1].end}" * _is_unbroken(skipped, section)
    )


def _is_unbroken(skipped: list[Row], section: Section) -> bool:
    return not any(section.rows[0] < row < section.rows[-1] for row in [*skipped, *section.comments] if row.kinds)


def layout(rows: list[Row], dialect: Dialect, reading: Reading) -> Layout:
    if reading.lines:
        return Layout(_named_lines(rows, dialect, reading), [], [])
    if reading.header:
        found = _under_header(rows, dialect, reading.header)
    else:
        found = plain.find(rows, dialect) or sections.find(rows, dialect)
    if not found:
        raise ValueError("the file holds no rows of numbers; if it does, say delimiter= and decimal=")
    best, parts = _parts(found, dialect)
    section, notes = _chosen(best, parts, reading.section)
    unasked = [] if reading.header or reading.section is not None else _could_be_data(rows, section, parts)
    if skipped := sorted({*section.skipped, *unasked}):
        notes.append(_about_skipped(skipped, section))
    if section.header.is_short and section.header.row and reading.header is None:
        line = section.header.row.line
        notes.append(
            f"line {line} has fewer names than there are columns, and is taken to name the first ones; "
            f"say header={line} if that is right"
        )
    return Layout(section, notes, parts)


def _about_split_numbers(section: Section, dialect: Dialect, reading: Reading) -> list[str]:
    above = [cell for row in section.above[-1:] if row.kinds and not reading.lines for cell in dialect.split(row.text)]
    if reading.decimal is None and reading.delimiter is None and dialect.delimiter == ",":
        thousands.refuse_split_decimals(section.rows, above)
    return thousands.about_blanks(section.rows, list(filter(None, section.names)) or above, dialect, reading)


def _table(grid: Grid, rows: list[Row], reading: Reading) -> Found:
    section, notes, parts = layout(rows, grid.dialect, reading)
    if reading.header == 0:
        section.header = Header([])
    notes += _about_split_numbers(section, grid.dialect, reading)
    body = Body(section, grid, reading)
    header = section.header.row
    account = {
        "header": header and header.line,
        "data": merged((row.line, row.end) for row in section.rows),
        "comments": spans([row.line for row in rows if not row.kinds and row is not header]),
        "last": rows[-1].end,
        "others": [f"Tables, for section=: {_listed(parts)}"] * (len(parts) > 1),
    }
    table = Table(columns_of(body), "", body.lines, account)
    doubts = [] if reading.lines else suspicions.about(table, section, rows)
    return table, notes + [text for text in doubts if reading.header is None or "header=" not in text]


def of_grid(grid: Grid, removed: dict[int, str], reading: Reading) -> Found:
    """A refusal that names no option gets the lines that can be read. `removed` has the comments."""
    rows = rows_of(grid, removed, reading)
    try:
        return _table(grid, rows, reading)
    except ValueError as error:
        lines = sections.longest_run([row for row in rows if not reading.lines or row.line in reading.lines])
        if lines is None or re.search(r"\b(?:decimal|delimiter|section|header|lines)=|the sections are", str(error)):
            raise
        raise ValueError(f"{error}. The longest run of like rows is read with lines={lines}") from None


def _without_semicolons(lines: Lines, sample: list[str]) -> Lines:
    """MATLAB's rows end with one, as in "1 2 3;"."""
    contents = [comments.content(text, " ", None).rstrip() for text in sample[-100:]]
    numeric = [text for text in contents if re.match(r"\s*[+-]?[.,]?[0-9]", text)]
    if not numeric or any(text.find(";") != len(text) - 1 for text in numeric):
        return lines
    return lines_of(re.sub(rb";(?=[ \t]*[\n%#])", b"", lines.data))


def parse(data: bytes, reading: Reading) -> Found:
    lines, encoding, is_guess = text_of(data, reading.encoding, reading.lines)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines.text(0)):  # Excel's hint.
        reading = reading._replace(delimiter=reading.delimiter or declared[1])
        lines = lines.replaced({0: ""})
    lines = _without_semicolons(lines, dialects.sample_of(lines, reading.lines))
    lines = with_whole_cells(lines, reading.delimiter)
    sample = dialects.sample_of(lines, reading.lines)
    dialect = dialects.choose(sample, reading)
    lines, removed = comments.find(lines, dialect, sample, reading.comments)
    table, notes = of_grid(Grid(lines, dialect, reading.missing_words), removed, reading)
    table._found |= {"encoding": encoding, **dialect._asdict()}
    if is_guess and not "".join(table.names).isascii():
        notes.append(f"the text is not UTF-8, and is read as {encoding}. If the names are garbled, say encoding=")
    return table, notes
