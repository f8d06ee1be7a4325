"""The command line, and the pictures."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import conics, decay, python, rosenbrock, rosenbrockv

import immopt
from immopt import plot
from immopt.cli import main
from immopt.datasets import catalog as datasets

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
    assert printed.strip() == repr(immopt.fit(decay, T, Y, [1, 1, 0]))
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
        (["data.csv", FORMULA, *START[:3]], "c has no starting value"),
        (["data.csv", FORMULA, *START, "d=1"], "d has a value"),
        (["data.csv", FORMULA, *START, "a=2"], "a twice"),
        (["data.csv", FORMULA, "--start", "a"], "NAME=VALUE"),
        (["data.csv", "open('made', 'w')", *START], "calls open"),
        (["data.csv", FORMULA, *START, "--y", "4"], "named time, signal, error"),
        (["data.csv", FORMULA, *START, "--y", "1"], "both column 1"),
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
    assert main(["fit", "data.csv", "a*exp(-(t - b)^2)", "--start", "a=1", "b=900"]) == 1
    assert "warning" in capsys.readouterr().err


def test_data_lists_every_set(capsys):
    assert main(["data"]) == 0
    printed = capsys.readouterr().out
    for name in datasets.bundled_names():
        assert f"{name}: {len(immopt.load(name))} rows, bundled" in printed
    assert printed.count("absent") == 5 and printed.count("model:") == printed.count("source:") == 16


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
