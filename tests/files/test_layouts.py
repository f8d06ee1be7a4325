"""Finding the table in the files that instruments and programs write, and in other containers."""

import io
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from immopt import ImmoptWarning, load, read
from immopt.cli import main
from immopt.files import archives

FOLDER = ROOT / "tests" / "files" / "samples"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
# What these hold cannot be known for sure, so the matter must be named.
DOUBTFUL = {
    "blocks_commented": "block",
    "blocks_jcamp": "block",
    "jcamp_packed": "pack",
    "wrapped_counts": "pack|wrap",
    "implied_time_lvm": "time",
    "implied_time_scope": "time",
}
UNSURE = ("header_numbers_taken_as_data", "header_number_or_position")


@pytest.mark.filterwarnings("default::immopt.ImmoptWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_of_each_kind(name, capsys):
    want, words = EXPECTED[name], ["fit", str(FOLDER / name), "a + b*x", "--json", "--omit-nan"]
    for flag in () if want["kind"].startswith(("row_names", "y_before")) else "ty":
        words += [] if want[f"{flag}_column"] is None else [f"--{flag}", str(want[f"{flag}_column"])]
    main(words + ([f"--missing={want['missing']}"] if "missing" in want else []))
    printed = capsys.readouterr()
    if want["kind"] in DOUBTFUL:
        assert any(word in printed.err for word in DOUBTFUL[want["kind"]].split("|"))
    elif not (want["kind"] in UNSURE and printed.err):
        t, y = np.array([want["t"], want["y"]], float)
        t, y = t[np.isfinite(y)], y[np.isfinite(y)]
        got = json.loads(printed.out)
        assert got["points"] == y.size and got["rss"] == pytest.approx(np.polyfit(t, y, 1, full=True)[1][0])


def written(content):
    Path("table.csv").write_text(content)
    return "table.csv"


def test_text_does_no_harm_and_what_is_left_out_is_named():
    file = written("t,y,note\n1,2,fine\n3,4,odd\n")
    assert list(read(file)["note"]) == ["fine", "odd"] and load(file, columns=["y", 0]).tolist() == [[2, 1], [4, 3]]
    with pytest.warns(ImmoptWarning, match="left out the text in note"):
        assert load(file).shape == (2, 2)
    with pytest.warns(ImmoptWarning, match="skipped line 3"):
        assert load(written("1 2\n3 4\nsum 6\n")).shape == (2, 2)


@pytest.mark.parametrize("above", ["=== ===\nt   y\n=== ===\n", "t   y\n--- ---\n", "t y\n# bits\n"])
def test_rules_and_units_are_not_names(above):
    assert read(written(above + "1   2\n3   4\n")).names == ["t", "y"]


def test_curves_along_the_rows_get_a_warning():
    with pytest.warns(ImmoptWarning, match="along the rows"):
        assert load(written("1,2,3,4,5,6\n9,5,7,2,1,1\n")).shape == (2, 6)


def test_dates_that_could_be_swapped_are_asked_about():
    file = written("day,y\n01/02/2024,1\n01/03/2024,2\n")
    with pytest.raises(ValueError, match="dayfirst"):
        read(file)["day"]
    assert [read(file, dayfirst=first)["day"][1] for first in (True, False)] == [29, 1]


def test_missing_codes_sections_and_standard_input(monkeypatch):
    assert np.isnan(load(written("1,-99.99\n2,#DIV/0!\n3,--\n4,1\n"), missing=-99.99)[:3, 1]).all()
    file = written("First\nt,y\n1,2\n2,3\n\nSecond\nu,v,w\n1,5,0\n2,6,0\n3,7,0\n")
    with pytest.warns(ImmoptWarning, match="section="):
        assert read(file).names == ["u", "v", "w"]
    assert read(file, section=1).names == ["t", "y"]
    monkeypatch.setattr("sys.stdin", io.StringIO("1 2\n3 4\n"))
    assert load("-").tolist() == [[1, 2], [3, 4]]


def test_a_wrong_cell_deep_in_a_large_file_is_named():
    rows = "".join(f"{k / 7!r},{k * k}\n" for k in range(60_000))
    assert load(written(f"Run 7\nt,y\n{rows}")).tolist() == [[k / 7, k * k] for k in range(60_000)]
    with pytest.raises(ValueError, match="line 60003"):
        load(written(f"Run 7\nt,y\n{rows}1,2.O\n{rows}"))


def test_numpy_files_without_pickles_and_within_the_limit(monkeypatch):
    np.savez_compressed("run.npz", t=np.arange(3.0), y=np.ones(3))
    assert read("run.npz").names == ["t", "y"]
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="objects.npy"):
        load("objects.npy")
    monkeypatch.setattr(archives, "MAX_UNPACKED", 100)
    for file in ("run.npz", FOLDER / "workbook.xlsx"):
        with pytest.raises(ValueError, match="limit"):
            load(file)


def damaged(data, harms):
    data = bytearray(data)
    for place, byte in harms:
        data[place % len(data)] = byte
    return bytes(data)


@pytest.mark.parametrize("name", ["workbook.xlsx", "numpy_array.npy", "mat_struct.mat"])
@given(harms=st.lists(st.tuples(st.integers(0, 10**4), st.integers(0, 255)), min_size=1, max_size=3))
def test_damaged_containers(tmp_path_factory, name, harms):
    path = tmp_path_factory.getbasetemp() / name
    if name.endswith("xlsx"):  # The damage goes inside, past the archive's checksums.
        with zipfile.ZipFile(FOLDER / name) as source, zipfile.ZipFile(path, "w") as target:
            for member in source.namelist():
                target.writestr(member, damaged(source.read(member), harms if "sheet1" in member else []))
    else:
        path.write_bytes(damaged((FOLDER / name).read_bytes(), harms))
    try:
        with warnings.catch_warnings(action="ignore", category=ImmoptWarning):
            table = load(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert table.ndim == 2 and table.dtype == float
