"""`load`, the data sets, and fetching the toolbox's files from a server on loopback."""

import functools
import hashlib
import http.server
import threading
import zipfile
from pathlib import Path
from types import SimpleNamespace

import make_synthetic
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support import shared

import immopt
from immopt import fit, load
from immopt.cli import main
from immopt.files.datasets import catalog as datasets
from immopt.files.datasets import fetching
from immopt.models.formula import Formula

NAN = np.nan
TABLE = [[0.5, -1200], [1, 0.025]]


def read(content, **keywords):
    Path("table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return SimpleNamespace(values=load("table.txt", **keywords), names=immopt.read("table.txt", **keywords).names)


@pytest.mark.parametrize(
    "text",
    [
        "  0.5   -1200\n 1\t.025",
        "0.5,-1.2e3\r\n1,2.5E-2\r\n",
        "0.5, -1200,\r1, 0.025,\r",
        "0,5;-1200\n1;0,025\n",
        "0,5\t-1200\n1\t0,025\n",
        "0,5 -1200\n1 0,025\n",
        '"0,5","-1200"\n"1","0,025"\n',
        "5.D-1 -1.2d+03\n+1 2.5D-02\n",
        "% note\n# more\n0.5 -1200 % first\n\n1 0.025# last\n",
        "Run 3\n\nt y\n0.5 -1200\n1 0.025\n",
        "Operator,Ann\nTemperature,23.5\ntime (s),load (%)\n0.5,-1200\n,\n1,0.025\n,\n",
        "sep=;\nt;y\n0.5;-1200\n1;0.025\n",
        "0.5 -1200;\n1 0.025;\n",
        ",t,y\n,0.5,-1200\n,1,0.025\n",
        "0.5\t\t-1200\n1\t0.025\n",
        "0.5\u00a0\u22121200\n1 0.025\n\x1a",
    ],
)
def test_layouts(text):
    assert read(text).values.tolist() == TABLE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    table = read("Zeit µs;Größe\r\n0,5;-1200\r\n1;0,025\r\n".encode(encoding))
    assert table.values.tolist() == TABLE and table.names == ["Zeit µs", "Größe"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,,3\n4,5,\n", [[1, NAN, 3], [4, 5, NAN]]),
        ("1\t\t3\n\t5\t6\n", [[1, NAN, 3], [NAN, 5, 6]]),
        ("#N/A,2\nNaN,-Inf\n", [[NAN, 2], [NAN, -np.inf]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("1,234;5\n2,500;6\n", [[1.234, 5], [2.5, 6]]),
        ("7\n8\n", [[7], [8]]),
        ("7 8 9", [[7, 8, 9]]),
    ],
)
def test_cells(text, expected):
    np.testing.assert_array_equal(read(text).values, expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2\n3 4 5\n6 7\n", "line 2 has 3 columns, but line 1 has 2"),
        ("t,y\n1,2\n\n3\n", "line 4 has 1 columns"),
        ("1 2\n3 x\n5 6\n", "line 2, column 2: 'x'"),
        ("t y\n1.0 2.O\n3 4\n", "line 2, column 2"),
        ("t\ty\nabout 0.5\t6.8\n1\t2\n", "line 2, column 1"),
        ("t y\nabout 0.5 6.8\n1 2\n", "line 2, column 1"),
        ("l.0 2.5\n3 4\n", "line 1, column 1"),
        ("1,5%\n2,6%\n", "'5%'|'6%'"),
        ("1.5;2\n3;4,5\n5.5;6\n", "line 2.*decimal mark"),
        ("1\t1,234\n2\t5,678\n", "line 1: '1,234' is ambiguous"),
        ("1;987\n2;1.234\n", "line 2: '1.234' is ambiguous"),
        ("1,05\n2,5\n", "line 1.*ambiguous"),
        ("t,y\n0,5,1,25\n1,5,2,75\n", "line 2.*ambiguous"),
        ("1 2\n3 1e999\n", "line 2, column 2"),
        ("1 2\n3 1_0\n", "line 2, column 2"),
        ("% nothing\n", "no rows"),
        (b"PK\x03\x04", "damaged zip archive"),
        (b"1 2\n3 \x00 4 5 6 7 8 9", "line 2: not a text file"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(ValueError, match=f"table.txt: .*({cause})"):
        read(text)


def test_options_settle_what_is_ambiguous():
    assert read("1,05\n2,5\n", decimal=",").values.tolist() == [[1.05], [2.5]]
    assert read("1,05\n2,5\n", delimiter=",").values.tolist() == [[1, 5], [2, 5]]
    assert read("1\t1,234\n", decimal=",").values.tolist() == [[1, 1.234]]


@pytest.mark.parametrize("above", ["# t y", "t y\ns mm", "My data\nt y", "Decay measurement\ntime signal"])
def test_names(above):
    assert read(f"{above}\n1 2\n").names in (["t", "y"], ["time", "signal"])


def test_limits():
    with open("huge.txt", "wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(ValueError, match="limit of 512 MiB"):
        load("huge.txt")
    with pytest.raises(ValueError, match="line 1 is longer than the limit"):
        read("1 " * 2**23 + "1")
    assert read("1.5 " * 100_000).values.shape == (1, 100_000)


@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
@settings(max_examples=400)
@given(
    st.binary() | st.text('0123456789.,;\t \n\r"%#-+eD|a\u2212').map(str.encode),
    st.sampled_from(["f.txt", "f.mat"]),
)
def test_fuzz(tmp_path_factory, content, name):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(content)
    try:
        table = load(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert table.ndim == 2 and table.dtype == float and table.size


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=5),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from(["", "# c\n", "Title\n\n"]),
    st.booleans(),
)
def test_round_trip(tmp_path_factory, rows, delimiter, top, comma):
    mark = "," if comma and "," not in delimiter else "."
    path = tmp_path_factory.getbasetemp() / "round.txt"
    path.write_text(top + "\n".join(delimiter.join(f"{v:.17e}".replace(".", mark) for v in row) for row in rows))
    assert load(path).tolist() == list(map(list, rows))


def test_mat_files():
    scipy.io.savemat("one.mat", {"a": np.int16([[1, 2]]), "note": "text"})
    scipy.io.savemat("two.mat", {"a": np.eye(2), "b": [[1j]]}, do_compression=True)
    assert load("one").tolist() == [[1, 2]] and load("two.mat", variable="a").tolist() == [[1, 0], [0, 1]]
    with pytest.raises(ValueError, match="variable=: a, b"):
        load("two.mat")
    with pytest.raises(ValueError, match="complex"):
        load("two.mat", variable="b")
    Path("cut.mat").write_bytes(Path("one.mat").read_bytes()[:150])
    with pytest.raises(ValueError, match="damaged"):
        load("cut.mat")


def test_where_names_are_looked_for(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="immopt data fetch"):
        load("efit2.dat")
    with pytest.raises(FileNotFoundError, match="efit1"):
        load("nothing")
    assert np.array_equal(load("efit1"), load("efit1.dat"))
    monkeypatch.setenv("IMMOPT_DATA", str(tmp_path / "mine"))
    for value, folder in enumerate((datasets.cache_folder(), tmp_path / "mine", tmp_path)):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "efit2.dat").write_text(str(value))
        assert load("efit2").item() == value


def test_the_toolboxs_own_files():
    assert np.array_equal(load("efit1"), load(shared("immoptibox", "efit1.dat")))
    assert main(["data", "fetch", "--from", str(shared("immoptibox"))]) == 0
    assert [len(load(name)) for name in datasets.TOOLBOX] == [known.rows for known in datasets.TOOLBOX.values()]


@pytest.mark.parametrize("name", make_synthetic.SETS)
def test_synthetic_sets_come_from_their_script_and_fit_their_headers(name, tmp_path):
    make_synthetic.write(tmp_path)
    text = (datasets.BUNDLED / f"synthetic_{name}.dat").read_text()
    assert (tmp_path / f"synthetic_{name}.dat").read_text() == text
    header = dict(line[2:].split(": ", 1) for line in text.splitlines() if ": " in line)
    truth = {key: float(value) for key, value in (pair.split("=") for pair in header["True parameters"].split())}
    t, y = load(f"synthetic_{name}").T
    result = fit(
        Formula(header["Model"]),
        t,
        y,
        truth,
        np.sqrt(y) if name == "osl" else None,
        huber=0.015 if name == "efit2" else None,
    )
    assert (abs(result.params - list(truth.values())) < 3.5 * result.stderr).all()


@pytest.fixture
def toolbox(tmp_path, monkeypatch):
    """A folder that stands in for the toolbox, with the checksums changed to match."""
    folder = tmp_path / "copy" / "immoptibox"
    folder.mkdir(parents=True)
    for k, (name, known) in enumerate(list(datasets.TOOLBOX.items())):
        (folder / f"{name}.dat").write_bytes(data := f"{k} 1\n".encode())
        monkeypatch.setitem(datasets.TOOLBOX, name, known._replace(sha256=hashlib.sha256(data).hexdigest()))
    return folder


@pytest.fixture
def server(toolbox, monkeypatch):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=toolbox)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(fetching, "ADDRESS", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield
        running.shutdown()


def test_fetch_downloads_and_checks(toolbox, server, capsys):
    right = (toolbox / "wild.dat").read_bytes()
    (toolbox / "wild.dat").write_text("tampered")
    assert main(["data", "fetch"]) == 2 and "SHA-256" in capsys.readouterr().err
    assert sorted(path.stem for path in datasets.cache_folder().iterdir()) == [
        "efit2",
        "optic",
        "osl",
        "peaks",
    ]
    (toolbox / "wild.dat").unlink()
    assert main(["data", "fetch"]) == 2 and "404" in capsys.readouterr().err
    (toolbox / "wild.dat").write_bytes(right)
    assert main(["data", "fetch"]) == 0 and load("wild").tolist() == [[1, 1]]


@pytest.mark.parametrize("source", ["copy", "copy.zip"])
def test_fetch_from_a_copy(toolbox, source, capsys):
    with zipfile.ZipFile("copy.zip", "w") as archive:
        for path in toolbox.iterdir():
            archive.write(path, f"immoptibox/{path.name}")
    assert main(["data", "fetch", "--from", "absent"]) == 2 and "not a folder" in capsys.readouterr().err
    assert main(["data", "fetch", "--from", source]) == 0 and load("peaks.dat").tolist() == [[4, 1]]
