"""The command line, and the pictures."""

import csv
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import conics, decay, python, rosenbrock, rosenbrockv

import immopt
from immopt import plot
from immopt.cli import main
from immopt.files.datasets import catalog as datasets

pytestmark = pytest.mark.filterwarnings("default::immopt.ImmoptWarning")

T = np.linspace(0, 4, 20)
Y = decay(T, 2, 1.3, 0.5) + 0.02 * np.cos(7 * T)
FORMULA, START = "a*exp(-k*t) + c", ["--start", "a=1", "k=1", "c=0"]


@pytest.fixture(autouse=True)
def table(scratch_folders):
    np.savetxt(
        "data.csv",
        np.column_stack([T, Y, 0.01 + T / 50]),
        delimiter=",",
        header="time,signal,error",
        comments="",
    )
    yield
    plt.close("all")


def as_json(capsys, *words):
    assert main(["fit", "data.csv", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_as_a_process():
    printed = python("-m", "immopt", "fit", "data.csv", FORMULA, *START, "--plot", "fit.png")
    used = "Used 20 of 20 rows: t is column 1 (time), y is column 2 (signal)"
    assert printed == f"{immopt.fit(decay, T, Y, [1, 1, 0])}\n{used}\n"
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ([FORMULA, *START, "--t", "1", "--y", "signal"], {}),
        (["-(-a)*exp(-k*time)+c", *START], {}),
        (["a*exp(-k*x) + c + 0*error", *START], {}),
        (
            [FORMULA, *START, "--sigma", "error", "--absolute-sigma"],
            {"sigma": 0.01 + T / 50, "absolute_sigma": True},
        ),
        ([FORMULA, *START, "--huber", "0.01"], {"huber": 0.01}),
        ([FORMULA, *START[:3], "--fix", "c=0.4"], {"fixed": {"c": 0.4}}),
        ([FORMULA, *START, "--bounds", "k=:1.2"], {"bounds": {"k": (None, 1.2)}}),
    ],
)
def test_options(capsys, words, keywords):
    document, expected = as_json(capsys, *words), immopt.fit(decay, T, Y, [1, 1, 0], **keywords)
    assert document["params"] == pytest.approx(expected.values) and document["stderr"] == pytest.approx(expected.errors)


def test_infinite_errors_are_null(capsys):
    assert as_json(capsys, "a*b*t", "--start", "a=1", "b=1")["stderr"] == {"a": None, "b": None}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent.csv", FORMULA, *START], "no file"),
        (["data.csv", FORMULA, *START, "d=1"], "d has a value"),
        (["data.csv", FORMULA, *START, "a=2"], "a twice"),
        (["data.csv", FORMULA, "--start", "a"], "NAME=VALUE"),
        (["data.csv", "open('made', 'w')", *START], "calls open"),
        (["data.csv", FORMULA, *START, "--y", "4"], "named time, signal, error"),
        (["data.csv", FORMULA, *START, "--t", "1", "--y", "1"], "both column 1"),
        (["data.csv", FORMULA, *START, "--huber", "much"], "--huber"),
        (["data.csv", "log(a - t)", *START[:2]], "another --start"),
        (["data.csv", FORMULA, *START, "--plot", "no/fit.png"], "No such file"),
        (["data.csv", FORMULA, *START, "--plot", "fit.xyz"], "not supported"),
        (["holed.csv", "a*t", *START[:2]], "--omit-nan"),
        (["data.csv"], "required"),
    ],
)
def test_bad_input_is_one_line(capsys, words, cause):
    Path("holed.csv").write_text("1,2.5\n2,\n3,7.5\n")
    assert main(["fit", *words]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1 and cause in printed.err
    assert not Path("made").exists()


def test_a_fit_that_fails_has_status_1(capsys):
    Path("line.csv").write_text("".join(f"{t},{2 * t + 0.01 * t * t}\n" for t in range(9)))
    assert main(["fit", "line.csv", "a*(1 - exp(-t/b^2))"]) == 1  # It bends the wrong way, so b runs off.
    assert "warning" in capsys.readouterr().err


def test_data_lists_every_set(capsys):
    assert main(["data"]) == 0
    printed = capsys.readouterr().out
    for name in datasets.bundled_names():
        assert f"{name}: {len(immopt.load(name))} rows, bundled" in printed
    assert printed.count("absent") == 5 and printed.count("model:") == printed.count("source:") == 43


def drawn(figure):
    figure.canvas.draw()
    return {line.get_label(): line for line in figure.axes[0].get_lines()}


def test_picture_of_a_fit():
    y = Y + (np.arange(20) == 7)
    result = immopt.fit(decay, T, y, huber=0.05)
    figure = result.plot()
    t, curve = drawn(figure)["fit"].get_data()
    assert curve == pytest.approx(result.predict(t)) and drawn(figure)["beyond γ"].get_xdata().tolist() == [T[7]]
    assert [band.get_label() for band in figure.axes[0].collections] == ["95% confidence", "95% prediction"]
    assert figure.axes[1].get_lines()[0].get_ydata() == pytest.approx(result.residuals)
    basis = np.exp(-T)  # This model knows only the data's points.
    assert drawn(immopt.fit(lambda t, a, c: a * basis + c, T, Y).plot())["fit"].get_xdata().size == 20


def test_pictures_of_solvers():
    X, _, perf = immopt.marquardt(rosenbrockv, [-1.2, 1], nargout=3)
    assert np.array_equal(drawn(plot.history(perf))["μ"].get_ydata(), perf.mu)
    assert set(drawn(plot.history(immopt.nonlinsys(conics, [1, 1], nargout=3).perf))) == {"‖r‖∞", "Δ"}
    for fun in (rosenbrockv, rosenbrock):
        assert np.array_equal(drawn(plot.path(fun, X))["iterates"].get_data(), X)
    with pytest.raises(ValueError, match="nargout=3"):
        plot.path(rosenbrockv, X[:, -1])


def test_pictures_of_a_spline_and_a_huber_fit():
    data = np.column_stack([T, Y])
    assert drawn(plot.spline(immopt.splinefit(data, [0, 1, 4]), data))["knots"].get_xdata().tolist() == [
        0,
        1,
        4,
    ]
    y = T + (np.arange(20) == 3)
    x, info = immopt.linhuber(T, y, None, None, 0.1)
    assert drawn(plot.huber(T, y, x * T, info.S, 0.1))["wild points"].get_xdata().tolist() == [T[3]]


def test_no_start_any_letter_case_and_options_first(capsys):
    assert main(["fit", "--y", "SIGNAL", "--json", "data.csv", FORMULA]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(immopt.fit(decay, T, Y, [1, 1, 0]).values)


def test_counts_errors_in_t_and_profiles(capsys):
    errors = 0.01 + T / 50
    assert as_json(capsys, FORMULA, "--poisson")["rss"] == pytest.approx(immopt.fit(decay, T, Y, noise="poisson").rss)
    both = as_json(capsys, FORMULA, "--sigma", "error", "--sigma-t", "error")
    assert both["rss"] == pytest.approx(immopt.fit(decay, T, Y, sigma=errors, sigma_t=errors).rss)
    assert as_json(capsys, FORMULA, "--profile").keys() - {"data"} == immopt.fit(decay, T, Y).to_dict("profile").keys()


def test_groups_and_several_columns(capsys):
    rows = [f"{name},{t},{scale * y}" for name, scale in (("=A1", 1), ("b", 2)) for t, y in zip(T, Y, strict=True)]
    Path("long.csv").write_text("\n".join(["well,t,y", *rows]))
    np.savetxt("wide.csv", np.column_stack([T, Y, 2 * Y]), delimiter=",", header="t,u,v", comments="")
    expected = immopt.fit_many(decay, T, [Y, 2 * Y], shared="k")
    for words, first in ((["wide.csv", "--y", "u", "--y", "v"], "u"), (["long.csv", "--group", "well"], "'=A1")):
        assert main(["fit", words[0], FORMULA, *words[1:], "--shared", "k", "--csv"]) == 0
        table = list(csv.DictReader(capsys.readouterr().out.splitlines()))
        assert [float(row["a"]) for row in table] == pytest.approx(expected["a"], rel=1e-6)
        assert next(iter(table[0].values())) == first


def test_an_infinite_t_is_an_error(capsys):
    Path("endless.csv").write_text("1,2\n2,4\ninf,5\n3,6\n")
    assert main(["fit", "endless.csv", "a*t"]) == 2 and "inf" in capsys.readouterr().err


def test_pictures_for_an_assignment():
    def bowl(x):
        return x @ x, 2 * x

    perf = immopt.linesearch(bowl, [3], 9, [6], [-60], nargout=5).perf
    assert plot.linesearch(bowl, [3], [-60], perf).axes[0].lines
    assert len(plot.profiles(immopt.fit(decay, T, Y)).axes) == 3
    curves = [line.get_ydata() for line in plot.periodogram(Y).axes[0].lines]
    assert any(np.array_equal(curve, immopt.cumulative_periodogram(Y).values) for curve in curves)
    table = np.column_stack([T, Y])
    assert len(plot.spline(immopt.splinefit(table, [0, 2, 4]), table).axes) == 2
