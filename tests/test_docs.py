"""The code in the README, the docs and the docstrings runs, and prints what they say. So do the examples."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import ROOT, python, signature

import immopt
from immopt.cli import main
from immopt.models.formula import FUNCTIONS
from immopt.toolbox.driver.options import DEFAULTS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "published")
FUNCTION_NAMES = [name for name in immopt.__all__ if inspect.isfunction(getattr(immopt, name))]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(language, pages=PAGES):
    return [text for page in pages for text in re.findall(rf"^```{language}\n(.*?)^```", read(page), re.M | re.S)]


def assert_transcript(text, name):
    test, report = doctest.DocTestParser().get_doctest(text, {}, name, name, 0), []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert attempted and not failed, "".join(report)


@pytest.mark.parametrize("name", FUNCTION_NAMES)
def test_docstring(name):
    assert_transcript(getattr(immopt, name).__doc__, name)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks("pycon", [page])], ids=lambda page: page.name)
def test_transcripts(page):
    assert_transcript("\n".join(blocks("pycon", [page])), page.name)


def test_the_solver_of_the_architecture_page():
    (code,) = blocks("python")
    Path("descent.py").write_text(code + "print(descent(lambda x: (x @ x, 2 * x), [3, 4], nargout=3).perf.f)")
    assert python("descent.py") == "[25.  0.]\n"


def test_command_line(capsys):
    (text,) = blocks("console")
    command, printed = text.split("\n", 1)
    assert main(shlex.split(command)[2:]) == 0 and capsys.readouterr().out == printed
    (command,) = re.findall(r"^.venv/bin/immopt (fit .*)", read("README.md"), re.M)
    assert main(shlex.split(command)) == 0 and capsys.readouterr().out == printed


def test_ci_runs_the_readmes_test_command():
    assert blocks("sh", ["README.md"])[1] in read(".ci/run")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", read(page)):
        target = page.parent / file if file else page
        assert target.is_file(), file
        if anchor:
            assert anchor in [title.lower().replace(" ", "-") for title in re.findall(r"#+ (.*)", read(target))]


def test_the_reference_has_every_name_with_its_signature_and_options():
    entries = dict(re.findall(r"^### `(\w+)(.*?)(?=^#|\Z)", read("docs/reference.md"), re.M | re.S))
    assert entries.keys() == set(immopt.__all__)
    for name in FUNCTION_NAMES:
        assert entries[name].startswith(signature(getattr(immopt, name)))
    for name in DEFAULTS.keys() - {"gaussnewton"}:  # Its entry refers to lmarquardt's.
        listed = re.findall(r"`(\w+)` ([^,]*?)(?:,|\.\s|$)", re.search("- `opts`: (.*)", entries[name])[1])
        for (option, shown), (expected, default) in zip(listed, DEFAULTS[name].items(), strict=False):
            assert option == expected and (not default or float(shown) == default), (name, option)
        assert len(listed) >= len(DEFAULTS[name])


def test_the_functions_of_formulas_are_listed():
    assert set(re.search("these functions: `(.*?)`", read("docs/data.md"), re.S)[1].split()) == set(FUNCTIONS)


@pytest.mark.filterwarnings("ignore:fit_many. 50 of:immopt.ImmoptWarning")  # The image's dead pixels.
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.count("\n") > 1
    for picture in re.findall(r'savefig\("(.*?)"', read(script)):
        assert plt.imread(picture).std() > 0.05
