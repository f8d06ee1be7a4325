"""What programs rely on: the public names, their signatures, the flags, and results that were stored.

All of these may grow. Nothing that is pinned here may go, or change its meaning.
"""

import ast
import copy
import dataclasses
import gc
import graphlib
import inspect
import pickle
import pickletools
import re
import weakref

import numpy as np
import pytest
import scipy.io
from kinds import every_result, newer_results, results
from support import ROOT, decay, half, python, remainder, signature

import immopt
from immopt.cli import main

STORED = ROOT / "tests" / "stored"
CLASSES = ("BatchResult", "FitResult", "Spline")
MEMBERS = {
    "fit": "absolute_sigma aic bic cov derivatives dof errors evaluations fixed huber iterations message names "
    "on_bounds params residuals rss sigma stderr stop success t used values weighted_residuals y "
    "chi2_pvalue correlation fitted_t noise r_squared reached residual_std rival searched sigma_t starts untraced "
    "aicc log_likelihood trials tied timed_out dispersion noise_params "
    "candidates leverage studentized_residuals cooks_distance",
    "fit_many": "dof evaluations iterations messages names params rss stderr stop success "
    "ambiguous chi2_pvalue pooled_dof pooled_rss r_squared reached residual_std shared aic cov timed_out unsettled "
    "dispersion",
    "bootstrap": "names params stderr success",
    "splinefit": "c fail message pp sdc sdy x",
}
FLAGS = {
    "fit": "absolute-sigma bounds decimal delimiter fix help huber json omit-nan plot sigma start t variable x y "
    "csv dayfirst group header missing monthfirst poisson profile section shared sheet sigma-t "
    "relative trials prior terms plus lines encoding range log max-seconds noise sigma-law groups censored "
    "comments thousands",
    "read": "help dayfirst decimal delimiter encoding header lines missing monthfirst section sheet variable "
    "comments thousands",
    "peaks": "help dayfirst decimal delimiter encoding header lines missing monthfirst section sheet variable "
    "comments thousands shape background count dips t x y range poisson max-seconds omit-nan plot json csv",
    "compile": "help",
    "data fetch": "from help",
}
# A package imports from those before it only.
LAYERS = (
    "compiler linalg base files models toolbox fitting.engine fitting.problem fitting.execution fitting.planning "
    "fitting.inference fitting.results fitting matlab plot cli"
).split()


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


def width_in_errors(result):
    return np.ptp(result.confidence_intervals()[0]) / result.stderr[0]


@pytest.mark.parametrize("file", sorted(STORED.glob("*[0d].pickle")), ids=lambda file: file.stem)
def test_stored_results_open_whole(file):
    """Each file is what `python tests/kinds.py FILE` wrote in that version of the format."""
    stored, made = pickle.loads(file.read_bytes()), results() | newer_results()
    for kind, old in stored.items():
        new = made[kind]
        assert repr(old) and all(hasattr(old, name) for name in MEMBERS.get(kind, "").split() if name != "cov")
        assert type(old).__name__ == type(new).__name__
        if isinstance(old, tuple) and kind != "uctpget":
            assert old._fields == new._fields and old[0] == pytest.approx(new[0], abs=1e-6)
        if isinstance(old, immopt.FitResult):
            assert old.params == pytest.approx(new.params, rel=1e-6) and old.dof == new.dof
            assert old.predict([1, 2]) == pytest.approx(new.predict([1, 2]), rel=1e-6)
            if not np.iscomplexobj(old.y):
                bands = [np.array(result.confidence_band([1, 2])) for result in (old, new)]
                if kind == "fit, related":  # Formats up to 3 have a prior as a whole degree of freedom of the noise.
                    bands = [
                        np.ptp(band, axis=0) / width_in_errors(r) for band, r in zip(bands, (old, new), strict=True)
                    ]
                assert bands[0] == pytest.approx(bands[1], rel=1e-4)
            assert pickle.loads(pickle.dumps(old)).cov == pytest.approx(old.cov)
        if hasattr(new, "info"):
            assert old.info.message == new.info.message
    old, new = stored["fit"], made["fit"]
    assert old.cov == pytest.approx(new.cov, rel=1e-5) and old.values == pytest.approx(new.values)
    assert np.array(old.confidence_band([1, 2])) == pytest.approx(np.array(new.confidence_band([1, 2])))
    assert stored["fit_many"].params == pytest.approx(made["fit_many"].params)
    assert stored["splinefit"](1.2) == pytest.approx(made["splinefit"](1.2))


def answers(result):
    """What a user may ask of a result of `fit` or `fit_many`, as arrays by name."""
    found = {"params": result.params, "stderr": result.stderr, "cov": result.cov, "stop": result.stop}
    found["curve"] = np.hstack(result.predict([1.0, 2.0]))
    found["derived"] = result.derive(lambda **values: sum(values.values())).stderr
    if isinstance(result, immopt.BatchResult):
        return found | {"one curve": result.curve(1).stderr, "r_squared": result.r_squared}
    if "bootstrap" not in result._solution.noise.excludes:
        found["resampled"] = result.bootstrap(5, seed=0).success
    return found | {"band": result.confidence_band([1.0, 2.0])}


def band_of_format_3(result):
    """With sigma="each", it does not hold what widens the intervals of small sets, and keeps those that it had."""
    plain = copy.deepcopy(result)
    whole = plain._solution.whole or plain._solution
    whole.problem = dataclasses.replace(whole.problem, noise=dataclasses.replace(whole.noise, doubts=None))
    return np.array(plain.confidence_band([1.0, 2.0]))


@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
@pytest.mark.parametrize("file", sorted(STORED.glob("*-composite.pickle")), ids=lambda file: file.stem)
def test_stored_batches_and_parts_answer_as_new_ones_do(file):
    made = every_result()
    for kind, old in pickle.loads(file.read_bytes()).items():
        expected = answers(made[kind])
        for result in (old, pickle.loads(pickle.dumps(old))):
            assert repr(result)
            for name, found in answers(result).items():
                if kind != "fit, lost" or name == "stop":  # Its parameters have run off.
                    wanted = np.array(expected[name])
                    if name == "band" and kind.startswith("joint") and file.stem[0] == "3":
                        wanted = band_of_format_3(made[kind])
                    assert np.array(found) == pytest.approx(wanted, rel=1e-4, abs=1e-9), (kind, name)


def test_importing_adds_no_hook_and_invents_no_module():
    script = """
import importlib.util, sys
hooks = list(sys.meta_path), list(sys.path_hooks)
import immopt
print(hooks == (sys.meta_path, sys.path_hooks), importlib.util.find_spec("immopt.minimize.nothing"))
"""
    assert python("-c", script) == "True None\n"


def test_the_stored_form_names_no_inner_module():
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(results() | newer_results(), 4))]
    assert "_restore" in words and not [word for word in words if isinstance(word, str) and "immopt." in word]


def test_a_result_opens_in_a_script_that_lacks_its_model():
    write = """
import immopt, pickle, numpy as np
def model(t, a, k):
    return a * np.exp(-k * t)
t = np.arange(5.0)
pickle.dump(immopt.fit(model, t, model(t, 3, 0.5) + 1e-6 * (-1)**t), open("r.pickle", "wb"))
"""
    python("-c", write)
    read = "import pickle; r = pickle.load(open('r.pickle', 'rb')); print(round(r['k'], 4), r.predict(0).round(4))"
    assert python("-c", read) == "0.5 3.0\n"


def test_copies_keep_the_model_and_results_are_freed_at_once():
    t, y = immopt.load("decay").T
    result = immopt.fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    for other in (copy.copy(result), copy.deepcopy(result)):
        assert other.predict(1.0) == result.predict(1.0)
    gc.disable()
    try:
        reference = weakref.ref(immopt.fit_many(decay, t, [y, y]))
        assert reference() is None
    finally:
        gc.enable()


def test_savemat_stores_every_result_with_its_fields():
    made = {re.sub(r"\W+", "_", kind): value for kind, value in results().items()}
    scipy.io.savemat("all.mat", made, long_field_names=True)
    back = scipy.io.loadmat("all.mat", simplify_cells=True)
    assert back["fit"]["stderr"] == pytest.approx(made["fit"].stderr)
    assert back["fit_many"]["params"] == pytest.approx(made["fit_many"].params)
    assert back["marquardt"]["perf"]["f"] == pytest.approx(made["marquardt"].perf.f)
    assert back["splinefit"]["c"] == pytest.approx(made["splinefit"].c)


def layer_of(module):
    matches = [name for name in LAYERS if f"{module}.".startswith(f"immopt.{name}.")]
    return LAYERS.index(max(matches, key=len)) if matches else None


def imports():
    """What each module imports from the package: at the top, inside functions, and for type checking."""
    files = sorted((ROOT / "immopt").rglob("*.py"))
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in files}
    found = {}
    for module, file in modules.items():
        names = set()
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0
                names |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
            elif isinstance(node, ast.Import):
                names |= {name.name for name in node.names}
        found[module] = {name for name in names if name in modules or f"{name}.__init__" in modules}
    return found


def test_imports_run_one_way():
    """`stored` finds classes by their names, and stands outside. A result's `plot` method is the one way up."""
    upwards = set()
    for module, targets in imports().items():
        own = layer_of(module)
        if own is not None:
            upwards |= {(module, LAYERS[layer]) for layer in map(layer_of, targets) if layer and layer > own}
    with_plots = ("batch_result", "fit_result", "linear_fit")
    assert upwards == {(f"immopt.fitting.results.{name}", "plot") for name in with_plots}


def test_no_modules_of_fitting_import_each_other_in_a_circle():
    inside = {module: targets for module, targets in imports().items() if module.startswith("immopt.fitting.")}
    assert len(list(graphlib.TopologicalSorter(inside).static_order())) > len(inside)  # A circle raises.


def test_importing_loads_nothing_heavy():
    assert python("-c", "import sys, immopt; print({'numba', 'scipy', 'matplotlib'} & set(sys.modules))") == "set()\n"


def test_a_fit_imports_no_library_that_it_does_not_need():
    script = """
import sys, immopt
immopt.fit("a*exp(-k*t)", [0, 1, 2, 3], [2.0, 1.1, 0.5, 0.2], [1, 1])
print({"scipy.special", "scipy.optimize", "matplotlib", "pyarrow", "tqdm"} & set(sys.modules))
"""
    python("-c", script)  # Numba imports more when it compiles.
    assert python("-c", script) == "set()\n"


def test_relations_are_stored_without_the_code_of_this_python():
    t, y = immopt.load("decay").T
    for model, keywords in (
        (decay, {"bounds": {"c": (None, "a")}}),
        (decay, {"fixed": {"c": remainder}, "bounds": {"c": (-1, 0)}}),
        (immopt.terms(decay, 1), {"fixed": {"c": half}}),
    ):
        result = immopt.fit(model, t, y, **keywords)
        stored = pickle.dumps(result)
        assert result.untraced is None and b"cloudpickle" not in stored
        assert pickle.loads(stored).predict([1, 2]) == pytest.approx(result.predict([1, 2]))
