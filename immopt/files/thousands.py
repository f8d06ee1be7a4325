"""Numbers that can be read in two ways. 1,234 may be just over one or over a thousand, and 124 800 may be two numbers.

The functions look at the shapes of a column's cells, which have 0 for each digit.
"""

import re
from collections.abc import Iterable

from immopt.files.cells import Dialect
from immopt.files.options import Reading
from immopt.files.rows import Row


def shows_the_decimal_mark(shapes: Iterable[str], dialect: Dialect) -> bool:
    """Whether some number could not have the mark between its thousands."""
    marked = (shape for shape in shapes if dialect.decimal in shape and dialect.number(shape) is not None)
    return any(not dialect.swapped().grouping(shape) for shape in marked)


def dialect_of(shapes: list[str], dialect: Dialect, reading: Reading) -> Dialect:
    """That of one column. A number such as 1.250.000 shows that the point is not its decimal mark."""
    if reading.decimal is None and any(dialect.number(shape) is None for shape in shapes):
        if all(dialect.swapped().number(shape) is not None for shape in shapes):
            return dialect.swapped()
    return dialect


def doubtful(shapes: list[str], dialect: Dialect, reading: Reading, is_shown: bool) -> list[str]:
    """The shapes of a column that leave open what their mark is. `is_shown` if the table shows its decimal mark."""
    either = [
        shape for shape in shapes if dialect.number(shape) is not None and dialect.swapped().number(shape) is not None
    ]
    as_groups = [shape for shape in either if dialect.grouping(shape) == dialect.other_mark]
    as_decimals = [shape for shape in either if dialect.swapped().grouping(shape) == dialect.decimal]
    is_settled = any(dialect.grouping(shape) and shape not in either for shape in shapes)
    if is_settled or reading.thousands == dialect.other_mark:
        return []
    if as_groups:  # Among numbers with decimals, it may be one of them that has the wrong mark.
        return as_groups if not is_shown or any(dialect.decimal in shape for shape in shapes) else []
    is_usual = (dialect.decimal == ",") == (dialect.delimiter == ";")
    has_hundreds = any(shape.lstrip("+-") == "000" for shape in shapes)
    return as_decimals if not (is_shown or is_usual) and (dialect.decimal == "," or has_hundreds) else []


def value(cell: str, dialect: Dialect, reading: Reading) -> float | None:
    """As `dialect.number`, but thousands must have the user's separator, and no zero before them."""
    separator = dialect.grouping(cell).replace("’", "'")
    if separator and (cell.lstrip("+-").startswith("0") or reading.thousands not in (None, separator, " ")):
        return None
    return dialect.number(cell)


def advice(cell: str, is_shown: bool) -> str:
    mark = "," if "," in cell else "."
    if is_shown:
        return f"{cell!r} is ambiguous. Correct it if {mark!r} is its decimal mark, or else say thousands={mark!r}"
    return f"{cell!r} is ambiguous. Say decimal={mark!r} if that is the decimal mark, or else thousands={mark!r}"


def refuse_split_decimals(rows: list[Row], above: list[str]) -> None:
    """Whole numbers between commas may really be the halves of numbers with decimal commas."""
    if not all(re.fullmatch(r"[+-]?[0-9]+,[0-9]+(?:,[+-]?[0-9]+,[0-9]+)*", row.text.strip()) for row in rows):
        return
    halved = 2 * len(above) == len(rows[0].kinds) and " " not in above[0]
    for row in rows:
        if halved or re.search(r",0[0-9]|(?:^|,)-0,", row.text):
            raise ValueError(
                f"line {row.line}: {row.text.strip()[:40]!r} is ambiguous. Say delimiter=',' if commas separate the "
                "columns, or decimal=',' if they are decimal marks"
            )


def about_blanks(rows: list[Row], above: list[str], dialect: Dialect, reading: Reading) -> list[str]:
    """A warning if no line of names tells whether 124 800 is one cell or two. `above` has the words over the rows."""
    if len(above) == len(rows[0].kinds) or reading.delimiter or reading.thousands or dialect.delimiter not in " \t,":
        return []
    between = re.escape(dialect.delimiter.replace("\t", " "))
    pair = re.compile(rf"(?<![0-9.])(?<![eE][+-])[1-9][0-9]{{0,2}}{between}([0-9]{{3}})(?![0-9])")
    found = [(row, match) for row in rows if (match := pair.search(row.text))]
    if not found:
        return []
    row, match = found[0]
    place = f"line {row.line}: {match[0]!r}"
    if dialect.delimiter == "\t":
        is_joined = any(dialect.grouping(cell) == " " for cell in dialect.split(row.text))
        return [f"{place} is read as one number. Say thousands=' ' if it is, or delimiter=' ' if it is two"] * is_joined
    has_zero = any(match[1].startswith("0") for _, match in found)
    has_too_few_names = 0 < len(above) < len(row.kinds)
    if len(found) == len(rows) and (has_zero or has_too_few_names):
        return [
            f"{place} is read as two numbers. Say delimiter={dialect.delimiter!r} if it is; "
            "if it is one, save the file without thousands separators"
        ]
    return []
