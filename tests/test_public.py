"""What programs rely on: the public names, their signatures, the flags, and results that were stored.

All of these may grow. Nothing that is pinned here may go, or change its meaning.
"""

import ast
import inspect
import pickle
import re

import numpy as np
import pytest
from support import ROOT, decay, python, rosenbrock, rosenbrockv, signature

import immopt
from immopt.cli import main

CLASSES = ("BatchResult", "FitResult", "Spline")
MEMBERS = {
    "fit": "absolute_sigma aic bic cov derivatives dof errors evaluations fixed huber iterations message names "
    "on_bounds params residuals rss sigma stderr stop success t used values weighted_residuals y",
    "fit_many": "dof evaluations iterations messages names params rss stderr stop success",
    "bootstrap": "names params stderr success",
    "splinefit": "c fail message pp sdc sdy x",
}
FLAGS = {
    "fit": "absolute-sigma bounds decimal delimiter fix help huber json omit-nan plot sigma start t variable x y",
    "data fetch": "from help",
}
# A package imports from those before it only.
LAYERS = "core files formulas problems auxiliary leastsq minimize curves huber fitting plot cli".split()


def results():
    """One of each kind. `tests/stored/VERSION.pickle` is `pickle.dumps(results(), 4)` of that release."""
    table = immopt.load("decay")
    t, y = table.T
    fitted = immopt.fit(decay, t, y, [10, 1, 0], sigma=0.1 + t / 10, bounds={"k": (0, None)})
    return {
        "fit": fitted,
        "fit_many": immopt.fit_many(decay, t, [y, 2 * y], [10, 1, 0]),
        "bootstrap": fitted.bootstrap(5, seed=0),
        "splinefit": immopt.splinefit(table, [0, 2, 4]),
        "marquardt": immopt.marquardt(rosenbrockv, [0, 0], nargout=3),
        "dogleg": immopt.dogleg(rosenbrockv, [0, 0]),
        "tmarquardt": immopt.tmarquardt(rosenbrockv, [0, 0]),
        "lmarquardt": immopt.lmarquardt(rosenbrockv, [0, 0]),
        "nonlinsys": immopt.nonlinsys(lambda x: x**2 - 2, 1),
        "levmarq": immopt.levmarq(lambda x, t, y: x - 1, [0], t, y, nargout=4),
        "ucminf": immopt.ucminf(rosenbrock, [0, 0], nargout=4),
        "dampnewton": immopt.dampnewton(rosenbrock, [0, 0]),
        "linesearch": immopt.linesearch(lambda x: (x @ x, 2 * x), [3], 9, [6], [-6]),
        "linhuber": immopt.linhuber(table, y, None, None, 0.1),
        "checkgrad": immopt.checkgrad(rosenbrockv, [0, 0], 1e-6),
    }


def test_names_and_signatures():
    functions = {name: getattr(immopt, name) for name in immopt.__all__}
    functions |= {f"plot.{name}": getattr(immopt.plot, name) for name in immopt.plot.__all__}
    for owner in CLASSES:
        functions |= {f"{owner}.{name}": value for name, value in vars(functions[owner]).items() if name[0] != "_"}
    found = sorted(name + signature(value) for name, value in functions.items() if inspect.isfunction(value))
    assert found == (ROOT / "tests" / "signatures.txt").read_text().splitlines()
    others = {name for name in immopt.__all__ if not inspect.isfunction(functions[name])}
    assert others == {*CLASSES, "ImmoptWarning", "plot"}


def test_members_of_results():
    made = results()
    for kind, members in MEMBERS.items():
        public = {name for name in dir(made[kind]) if name[0] != "_" and not callable(getattr(made[kind], name))}
        assert public == set(members.split())


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    assert set(re.findall(r"--([a-z-]+)", capsys.readouterr().out)) == set(FLAGS[command].split())


@pytest.mark.parametrize("file", sorted((ROOT / "tests" / "stored").glob("*.pickle")), ids=lambda file: file.stem)
def test_stored_results_open_whole(file):
    stored, made = pickle.loads(file.read_bytes()), results()
    for kind, old in stored.items():
        new = made[kind]
        assert repr(old) and all(hasattr(old, name) for name in MEMBERS.get(kind, "").split())
        if isinstance(old, tuple):
            assert old._fields == new._fields and old[0] == pytest.approx(new[0], abs=1e-6)
        if hasattr(new, "info"):
            assert old.info.message == new.info.message
    old, new = stored["fit"], made["fit"]
    assert old.cov == pytest.approx(new.cov, rel=1e-5) and old.values == pytest.approx(new.values)
    assert np.array(old.confidence_band([1, 2])) == pytest.approx(np.array(new.confidence_band([1, 2])))
    assert stored["fit_many"].params == pytest.approx(made["fit_many"].params)
    assert stored["splinefit"](1.2) == pytest.approx(made["splinefit"](1.2))


def test_imports_run_one_way():
    upwards = []
    for layer, name in enumerate(LAYERS):
        home = ROOT / "immopt" / name
        for file in home.glob("*.py") if home.is_dir() else [home.with_suffix(".py")]:
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("immopt"):
                    target = f"{node.module}.{node.names[0].name}".split(".")[1]
                    upwards += [(file.name, target)] if target in LAYERS[layer + 1 :] else []
    assert upwards == [("result.py", "plot")]


def test_importing_loads_nothing_heavy():
    assert python("-c", "import sys, immopt; print({'numba', 'scipy', 'matplotlib'} & set(sys.modules))") == "set()\n"
