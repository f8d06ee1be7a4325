"""A plain table is read plainly, every line is accounted for, and the advice that a message gives works."""

import ast
import csv
import io
import re
import struct
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from immopt import ImmoptWarning, load, read
from immopt.cli import main

WORDS = [
    *("10% FBS", "mouse #1", "#2", "% max", "!x", "a, b", "a;b", 'say "hi"', '5" pipe', "two\nlines", "a\tb", "x|y"),
    *("Né", "時間", "1 2 3 go", "it's", "well B12", "=A1+1", "t", "control", "a # b, c", "0,5 ml", "1.5 mM", "-- x --"),
]


def written(text):
    Path("f.csv").write_bytes(text.encode())
    return "f.csv"


@pytest.mark.parametrize("seed", range(200))
def test_what_the_csv_module_writes_is_read_back_whole(seed):
    random = np.random.default_rng(seed)
    count = random.choice([2, 3, 10, 60, 500, 30_000], p=[0.2, 0.2, 0.2, 0.2, 0.15, 0.05])
    delimiter = str(random.choice(list(",;\t|")))
    mark = "," if delimiter != "," and random.random() < 0.4 else "."
    words = random.choice(WORDS, random.integers(1, 6))
    columns = {}
    for k in range(random.integers(1, 4)):
        columns[f"label {k} #{k}"] = random.choice(words, count).tolist()
    for k in range(random.integers(1, 5)):
        values = random.normal(0, 10.0 ** random.integers(-2, 6), count).round(random.choice([0, 2, 5]))
        values[1:][random.random(count - 1) < random.choice([0, 0.2])] = np.nan
        columns[f"y{k} (% of max)"] = values
    names = random.permutation(list(columns)).tolist()

    def cell(value):
        return value if isinstance(value, str) else "" if np.isnan(value) else repr(float(value)).replace(".", mark)

    text = io.StringIO()
    quoting = random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, quoting=int(quoting), lineterminator=random.choice(["\n", "\r\n"]))
    writer.writerows([names, *zip(*(map(cell, columns[name]) for name in names), strict=True)])
    table = read(written(text.getvalue()))
    assert table.names == names
    for name in names:
        np.testing.assert_array_equal(table[name], np.array(columns[name], table[name].dtype))


@pytest.mark.parametrize("count", [60, 12_000])
def test_samples_may_have_numbers_or_names(count):
    samples = ["blank"] * (count // 10) + [str(1 + k % 8) for k in range(count)] + ["QC"] * (count // 10)
    table = read(written("sample,t,y\n" + "".join(f"{name},{k},{k / 8}\n" for k, name in enumerate(samples))))
    assert table["sample"].tolist() == samples


@pytest.mark.parametrize("words", [3, *range(245, 257), 70_000])
def test_the_end_of_a_long_file_may_have_cells_unlike_all_before(words):
    """Shapes are numbered in 8, 16 or 32 bits, and the user's code for a missing value comes after them."""
    labels = ["w"] * 80_000 + [f"w{k}".translate(str.maketrans("0123456789", "abcdefghij")) for k in range(words)]
    cells = ["0.5"] * (len(labels) - 3) + ["1.5D2", " 2.5 ", "lost"]
    rows = "".join(f"{label},7,{cell}\n" for label, cell in zip(labels, cells, strict=True))
    table = read(written("g,t,y\n" + rows), missing="lost")
    assert table["g"].tolist() == labels
    np.testing.assert_array_equal(table["y"], [0.5] * (len(labels) - 3) + [150, 2.5, np.nan])


def test_comments_are_no_data_and_are_listed():
    table = read(written("! Bench 2\n!f\tre\n1\t0.5\n! Load\t75\n2\t0.25 ! odd\n3\t0.125\nEnd\n"))
    assert table["re"].tolist() == [0.5, 0.25, 0.125]
    assert "Lines used: 3, 5 to 6; names from line 2; comments: 1, 4; skipped: 7" in str(table)
    assert read(written("g,t,y\na,1,2\n#a,2,9\n#b,3,4\n"))["g"].tolist() == ["a", "#b"]
    assert load(written("t,y\n1,2 // 7,8\n//5,6\n3,4\n"), comments="//").tolist() == [[1, 2], [3, 4]]
    assert read(written("g t y\n#a 1 2\n#b 3 4\n"), comments="")["g"].tolist() == ["#a", "#b"]


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        ("\t", ["124 800", "950"], [124800, 950]),
        (";", ["1'250.5", "3"], [1250.5, 3]),
        (";", ["1.250,5", "2.000"], [1250.5, 2000]),
        (";", ["1.250.000", "2.000", "3.000", "4.000", "5.000", "6.000", "7"], [1250000, 2e3, 3e3, 4e3, 5e3, 6e3, 7]),
        (",", ['"1,250,000"', '"2,500"'], [1250000, 2500]),
        (" ", ["124\u202f800", "950"], [124800, 950]),
        ("\t", ["0,125", "1,250"], [0.125, 1.25]),
    ],
)
def test_thousands_that_leave_no_doubt(delimiter, cells, values):
    text = f"t{delimiter}y\n" + "".join(f"{k}{delimiter}{cell}\n" for k, cell in enumerate(cells))
    assert read(written(text))["y"].tolist() == values


RUN = "".join(f"{k} {k * k}.5\n" for k in range(6))
# A text, and for each piece of advice that its message gives, the last row that this leads to.
ADVICE = {
    "point": ("t;y\n1;987\n2;1.234\n", {"decimal='.'": [2, 1.234], "thousands='.'": [2, 1234]}),
    "comma": ("t\ty\n1\t1,234\n2\t5,678\n", {"decimal=','": [2, 5.678], "thousands=','": [2, 5678]}),
    "quoted": ('t,y\n1,"1,234"\n2,"5,678"\n', {"decimal=','": [2, 5.678], "thousands=','": [2, 5678]}),
    "slip": ("t\ty\n1\t4.4\n2\t4.6\n3\t4,500\n", {"thousands=','": [3, 4500]}),
    "halves": ("1,05\n2,5\n", {"delimiter=','": [2, 5], "decimal=','": [2.5]}),
    "blank": ("1\t124 800\n2\t75 710\n", {"thousands=' '": [2, 75710], "delimiter=' '": [2, 75, 710]}),
    "blanks only": ("t y\n1 124 800\n2 75 010\n", {"delimiter=' '": [2, 75, 10]}),
    "ragged": (RUN + "1 2 3 4\n8 9\n", {"lines=(1, 6)": [5, 25.5]}),
    "total": (RUN + "sum 58\n", {"lines=(1, 6)": [5, 25.5]}),
    "stray row": (RUN + "a\nb\nc\nd\ne\n9 9.5\n", {"lines=(1, 6)": [5, 25.5]}),
    "settings": (" 1 2.0 3\nRun = 3\n a b\n Mode 0\n Offset 7.5\n" + RUN, {"lines=(6, 11)": [5, 25.5]}),
    "few names": ("t,y\n1,2,0\n3,4,0\n", {"header=1": [3, 4, 0]}),
    "numbers as names": ("0,1,2\n5,0.5,0.25\n6,0.7,0.35\n", {"header=1": [6, 0.7, 0.35], "header=0": [6, 0.7, 0.35]}),
    "blocks": (RUN + "\n" + RUN, {"section='all'": [5, 25.5]}),
    "dates": ("d,y\n01/02/2024,1\n01/03/2024,2\n", {"dayfirst=True": [29, 2], "dayfirst=False": [1, 2]}),
}


@pytest.mark.parametrize("kind", ADVICE)
def test_advice_works(kind):
    text, outcomes = ADVICE[kind]
    with pytest.raises((ValueError, ImmoptWarning)) as caught:
        load(written(text))
    advice = re.findall(r"\b[a-z]+=(?:'.+?'|\(.*?\)|\d+|True|False)", str(caught.value))
    assert set(advice) == set(outcomes)
    for words, row in outcomes.items():
        name, value = words.split("=")
        assert load("f.csv", **{name: ast.literal_eval(value)})[-1].tolist() == row


@pytest.mark.parametrize(
    ("above", "names"),
    [
        ("Sweep\nf\tZ'\tZ''\nEnd Comments\n", ["f", "Z'", "Z''"]),
        ("loop_\n_p\n_p0\n_amount\n", ["p", "p0", "amount"]),
        ("# Column 1: p\n# Column 2: p0\n# Column 3: amount\n", ["p", "p0", "amount"]),
        ("Report\n\nLoad\tRef\tStep\n\nTorr\tTorr\n\n", ["Load", "Ref", "Step"]),
        ("dose\t% inhibition\tsd\n", ["dose", "% inhibition", "sd"]),
    ],
)
def test_names(above, names):
    assert read(written(above + "0\t0.5\t7\n2\t0.25\t9\n3\t0.1\t4\n")).names == names


def test_a_long_column_outweighs_settings_and_its_step_is_told_of():
    column = "".join(f"{k * k % 97}\n" for k in range(100))
    with pytest.warns(ImmoptWarning, match="time axis"):
        assert load(written("Start:\t0\t0\nStep:\t10.0\t10.0\nScale:\t0.5\t0.5\n" + column)).shape == (100, 1)
    with pytest.warns(ImmoptWarning, match="skipped line 4 .* and 1 more"):
        assert load(written("$TIME:\n296 300\n$DATA:\n0 99\n" + column + "$ROI:\n0\n")).shape == (100, 1)


@pytest.mark.parametrize("above", ["Start: 0\nStep: 0.5\nA,B\n", "X,CH1,Start,Increment\nSequence,Volt,-6e-3,1e-5\n"])
def test_a_start_and_a_step_are_told_of(above):
    with pytest.warns(ImmoptWarning, match="time axis"):
        read(written(above + "".join(f"{k},{k * 3 % 7}.5\n" for k in range(8))))


def test_rows_that_are_indented_by_a_tab():
    table = read(written("t\ta\tb\n\t0\t1.5\t2\t\n\t1\t\t3\t\n\t2\t4.5\t5\t\n"))
    assert table.names == ["t", "a", "b"] and table["b"].tolist() == [2, 3, 5]


def workbook(rows):
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = f'<Relationships><Relationship Id="a" Type="{kinds}/{{}}" Target="{{}}"/></Relationships>'.format
    sheets = '<sheets><sheet name="run" sheetId="1" r:id="a"/></sheets>'
    with zipfile.ZipFile("f.xlsx", "w") as book:
        book.writestr("_rels/.rels", link("officeDocument", "xl/workbook.xml"))
        book.writestr("xl/workbook.xml", f'<workbook xmlns:r="{kinds}">{sheets}</workbook>')
        book.writestr("xl/_rels/workbook.xml.rels", link("worksheet", "s.xml"))
        book.writestr("xl/styles.xml", '<styleSheet><cellXfs><xf/><xf numFmtId="21"/></cellXfs></styleSheet>')
        book.writestr("xl/s.xml", f"<worksheet><sheetData>{''.join(rows)}</sheetData></worksheet>")
    return "f.xlsx"


def test_workbooks_with_clock_times_text_and_a_formatted_empty_cell():
    row = '<row><c s="1"><v>{}</v></c><c t="inlineStr"><is><t>{},5</t></is></c><c><v>1.125</v></c></row>'.format
    rows = [*(row((22 + k) / 24, k) for k in range(4)), '<row r="1048576"><c r="AZ1048576" s="1"/></row>']
    assert load(workbook(rows)).tolist() == [[3600 * (22 + k), k + 0.5, 1.125] for k in range(4)]
    with pytest.raises(ValueError, match="HTML"):
        load(written("<html><table><tr><td>1</td><td>2</td></tr></table></html>"))


def test_mat_files_with_nested_structs_and_objects():
    scipy.io.savemat("f.mat", {"run": {"raw": {"t": [1.0, 2], "y": [3.0, 4]}, "name": "first"}})
    flags = struct.pack("<IIII", 6, 8, 17, 0)
    Path("f.mat").write_bytes(Path("f.mat").read_bytes() + struct.pack("<II", 14, len(flags)) + flags)
    for variable in (None, "run.raw", "run.raw.t,run.raw.y"):
        assert load("f.mat", variable=variable).tolist() == [[1, 3], [2, 4]]


def test_the_command_line_takes_the_marks(capsys):
    assert main(["read", written("t;y\n1;1.250\n'2;3\n3;987\n"), "--thousands", ".", "--comments", "'"]) == 0
    assert re.search(r"comments: 3.*\b1250\b", capsys.readouterr().out, re.S)


def test_no_warning_of_numpys_comes_out():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert len(read(written("Sample interval: 0.5 s, offset 0\nposition,y\n0,1\n0.5,3\n1,2\n"))) == 3
