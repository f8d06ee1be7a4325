"""Layouts that mislead, the ways to overrule a guess, and the reading of large files."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import ROOT

from immopt import ImmoptWarning, load, read
from immopt.cli import main

T, Y = [0.25, 0.75, 1.5, 2.25, 4.0], [9.1, 7.3, 5.2, 3.9, 1.4]


def rows(form, t=T, y=Y):
    return "".join(form.format(t=a, y=b, k=k + 1) + "\n" for k, (a, b) in enumerate(zip(t, y, strict=True)))


def written(text, encoding="utf-8"):
    Path("f.txt").write_bytes(text.encode(encoding))
    return "f.txt"


PLAIN = rows("{t} {y}")
# The text; the columns of t and y; and the warning, if there is one.
KINDS = {
    "title full of digits": ("Scan\nGate:G1=250.0us:N=32:(1/2/2021 09:00:10 PM)\n" + rows("{t}\t{y}"), 0, 1, None),
    "long settings": (
        "".join(f"Gain{k}\t{k}\t2\n" for k in "ABCDEFGHIJKL") + "End\nt\ty\n" + rows("{t}\t{y}"),
        "t",
        "y",
        None,
    ),
    "counts above": ("Run\n 5 0 0 1\n 2 7 7\n" + PLAIN, 0, 1, "skipped line 2"),
    "last edge": (PLAIN + "5.0\n", 0, 1, "skipped line 6"),
    "padding": ("t,y,z\n" + rows("{t},{y},1") + "0\n" * 9, "t", "y", "skipped line 7"),
    "footer": ("t,y\n" + rows("{t},{y}") + ",\nb7_2021_04,\nDone,\n", "t", "y", None),
    "codes": ("part,t,y\n" + rows("40{k}1-77-{k},{t},{y}"), "t", "y", None),
    "percent": ("nm \t%R \t%T\n" + rows("{t}\t1\t{y}"), "nm", "%T", None),
    "gap in units": ("  n     t     y\n      [s]  [mV]\n" + rows("  {k}  {t}   {y}"), "t", "y", None),
    "two lines": ("Time,Dry,Wet\n,mass,volume\n" + rows("{t},{y},1"), "Time", "Dry mass", None),
    "first names": ("t,y\n" + rows("{t},{y},0,0,1"), "t", "y", "fewer names"),
    "words first": ("t,y\nblank,OVER\n" + rows("{t},{y}"), "t", "y", None),
    "errors": ("t;y\n" + rows("{t};{y} ± 0.2"), "t", "y", None),
    "axis row": (" 10 20\n" + rows(" {t} {y} 3"), 0, 1, "skipped line 1"),
    "titled blocks": ("# one\n" + PLAIN + "\n# two\n" + rows("{t} {y}", [3, 1, 2], [1, 1, 1]), None, None, "2 blocks"),
    "labels below": ("t,y,z\n" + rows("{t},{y},1") + ",,\n" + rows("Q{k} north,{t},{y}") * 2, "t", "y", None),
    "labels over pairs": ("0.1,,0.2,\n" + rows("{t},{y},{t},{y}"), None, None, "header of numbers"),
    "stated step": ("Sample Interval,0.9\nTIME,CH1\n" + rows("{t},{y}"), "TIME", "CH1", None),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kind(kind):
    text, t, y, doubt = KINDS[kind]
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = read(written(text))
    said = " ".join(str(warning.message) for warning in caught)
    assert doubt in said if doubt else kind == "labels below" or not said
    if t is not None:
        assert table[t].tolist() == T and table[y].tolist() == Y


def test_errors_plates_and_minutes():
    assert read(written("t,N\n1,667+-25\n2,30+/-5.5\n"))["sigma"].tolist() == [25, 5.5]
    assert read(written("x,1,2,3\nA,0.5,0.1,0.2\nB,0.3,0.1,0.9\n")).names == ["x", "1", "2", "3"]
    assert read(written("t (mm:ss),y\n0:30,1\n75:05,2\n"))[0].tolist() == [30, 4505]
    assert read(written("t,y\n08:30,1\n09:00,2\n"))[0].tolist() == [30600, 32400]
    with pytest.warns(ImmoptWarning, match="hours:minutes"):
        load(written("t,y\n0:00,1\n0:30,2\n"))


@pytest.mark.parametrize(
    ("names", "encoding", "guess"),
    [("Время,Ток", "cp1251", "cp1251"), ("時間,でんあつ", "cp932", "cp932"), ("Χρόνος,Τάση", "cp1253", "cp1252")],
)
def test_code_pages(names, encoding, guess):
    """Greek is not among the pages that are guessed. The warning names the guess, and its advice gives the names."""
    file = written(f"{names}\n" + rows("{t},{y}"), encoding)
    with pytest.warns(ImmoptWarning, match=f"read as {guess}.*encoding="):
        table = read(file)
    assert table.names == names.encode(encoding).decode(guess).split(",")
    assert [table[name].tolist() for name in table.names] == [T, Y]
    assert read(file, encoding=encoding).names == names.split(",")


def test_vectors_of_two_lengths(capsys):
    scipy.io.savemat("f.mat", {"t": T, "y": Y, "a": np.arange(9.0), "b": np.arange(9.0), "c": np.ones(9)})
    with pytest.warns(ImmoptWarning, match="variable='t,y'"):
        assert read("f.mat").names == ["a", "b", "c"]
    assert load("f.mat", variable="t,y").T.tolist() == [T, Y]
    assert main(["fit", "f.mat", "p + q*t", "--t", "t", "--y", "y"]) == 0 and "5 points" in capsys.readouterr().out


def test_lines_overrule_everything_and_refusals_name_them():
    file = written("1;2;3\n\0\x01 7\nt y\n" + PLAIN + "1 2 3 4\n8 9\n" + "1,5;2,5\n" * 30)
    table = read(file, lines=(4, 8))
    assert table.names == ["t", "y"] and table["y"].tolist() == Y and read(file, lines=(6, 7))["y"].tolist() == Y[2:4]
    with pytest.raises(ValueError, match=r"lines=\(1, 5\)"):
        read(file := written(PLAIN + "1 2 3 4\n8 9\n"))
    assert load(file, lines=(None, 5)).T.tolist() == [T, Y]
    for lines in ((3, 2), (0, 4), 5, (40, 50)):
        with pytest.raises(ValueError, match="lines"):
            read(file, lines=lines)


def test_a_table_shows_how_it_was_read(capsys):
    file = written("Run 4\nt;well;y\ns;;mV\n0,5;A;6,8\n1,0;A;\n1,5;B;1,5\n\nSecond\na;b\n1;2\n3;4\n")
    assert main(["read", file]) == 0
    shown = capsys.readouterr().out
    assert "Lines used: 4 to 6; names from line 2; skipped: 1, 3, 7 to 11" in shown
    assert re.search(r"3 +y +mV +numbers, 1 missing", shown) and "semicolons" in shown and "Second" in shown
    assert len(read(written(PLAIN + "\n" + PLAIN), section="all")) == 10


@pytest.mark.parametrize(
    "name", json.loads((ROOT / "tests" / "files" / "earlier.json").read_text()).items(), ids=lambda pair: pair[0]
)
def test_what_earlier_releases_read_is_still_read(name):
    """Each entry has a text, and the numbers that `load` gave for it at commit d3521d7 or 1645de8."""
    text, numbers = name[1]
    with warnings.catch_warnings(action="ignore"):
        assert np.array_equal(load(written(text)), np.array(numbers, float), equal_nan=True)


LARGE = {
    "text": "{k},Né {r},{x}",
    "quoted": '{k},"a, {r}",{x}',
    "dates": "20{r:02}-03-0{d} 1{d}:05:{r:02}.5,{x}",
    "date and time": "{r2}/0{d}/2021 1{d}:05 {x} {k}",
    "clock": "1{d}:05:{r:02}\t{x}",
    "commas": "{k};{c};{c}e-3",
    "gaps": "{k},{gap},{x},",
}


@pytest.mark.parametrize("kind", LARGE)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_large_file_is_read_as_its_parts_are(kind, end):
    def line(k):
        x = f"{np.sin(k):.5f}"
        gap = {3000: "", 3001: "NA", 4000: "inf", 4500: "-99"}.get(k, x)
        return LARGE[kind].format(
            k=k, r=k % 40, r2=1 + (k == 3000) * 20, d=1 + k % 9, x=x, c=x.replace(".", ","), gap=gap
        )

    file = written(end.join(["A title", *map(line, range(6000)), "The end"]))
    found, head = read(file, missing=-99), read(file, missing=-99, lines=(2, 30), dayfirst=True)
    assert found.units == head.units and list(found._lines) == list(range(2, 6002))
    for k in range(len(head.names)):
        np.testing.assert_array_equal(found[k][:29], head[k])
    np.testing.assert_allclose(
        found[1 if kind in ("dates", "clock", "commas", "gaps") else 2][:3000], np.sin(np.arange(3000)), atol=1e-5
    )


def outcome(file):
    """The numbers around the middle row, or the refusal; and the warnings. Numbers of lines are left out."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            values = load(file)
            found = values[abs(values[:, 0]) < 9].tolist()
        except ValueError as error:
            found = re.sub(r"\d+", "#", str(error))
    return str(found), [re.sub(r"\d+", "#", str(warning.message)) for warning in caught]


ODD = ["", "# note", "7,1O.5", "7,<0.1", "7,1,2", "7", "7,1e999", "7,1_0", "7,2+-1", ",", "7,OVER", "note", "7,1 # a"]


@pytest.mark.parametrize("odd", [*ODD, '7,"1,250"', "NA,NA", "x,2", "7;2", "t,y"])
def test_an_odd_line_means_the_same_at_every_size(odd):
    def outcome_among(count):
        lines = [f"{k},{np.sin(k):.9f}" for k in range(-count, count)]
        return outcome(written("\n".join(["t,y", *lines[: count + 7], odd, *lines[count + 7 :]])))

    assert outcome_among(12) == outcome_among(5000)


def test_ranges_replicates_and_what_was_used(capsys):
    file = written("day,a,b\n" + rows("2024-03-0{k},{y},{t}"))
    assert (
        main(["fit", file, "p + q*t", "--y", "a", "b", "--range", "1:", "--json", "--plot", "f.svg", "--log", "y"]) == 0
    )
    document = json.loads(capsys.readouterr().out)
    assert document["points"] == 8 and document["data"]["lines"] == [[3, 6]] and document["data"]["rows"] == 4
    assert document["params"]["q"] == pytest.approx(np.polyfit([1, 2, 3, 4] * 2, Y[1:] + T[1:], 1)[0])
    assert "day (days since 2024-03-01)" in Path("f.svg").read_text()
    assert main(["fit", "--y", "a", file, "p + q*t", "--y", "b", "--json"]) == 0
    assert np.shape(json.loads(capsys.readouterr().out)["confidence_intervals"]["q"]) == (2, 2)
    assert main(["fit", file, "p + q*t", "--strat", "p=1"]) == 2 and "did you mean --start?" in capsys.readouterr().err


def test_lines_beyond_the_end_of_the_file(tmp_path):
    (path := tmp_path / "short.csv").write_text("t,y\n1,2\n3,4\n")
    with pytest.raises(ValueError, match="begin at 90, but the file ends at line 3"):
        read(path, lines=(90, 100))
