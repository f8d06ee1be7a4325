"""The code in the README, the docs and the docstrings runs, and prints what they say. So do the examples."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import make_reference
import matplotlib.pyplot as plt
import pytest
from support import ROOT, python

import immopt
from immopt.cli import main
from immopt.models.formula import FUNCTIONS
from immopt.toolbox.driver.options import DEFAULTS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDES = "fitting choosing noise peaks experiments batches data commands migrating solvers".split()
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
            assert anchor in [
                title.lower().replace(" ", "-").replace("'", "") for title in re.findall(r"#+ (.*)", read(target))
            ]


def test_the_reference_is_made_from_the_docstrings():
    assert sorted(" ".join(make_reference.CHAPTERS.values()).split()) == sorted(immopt.__all__)
    assert read("docs/reference.md") == make_reference.page(), "run scripts/make_reference.py"


@pytest.mark.parametrize("name", sorted(DEFAULTS.keys() - {"gaussnewton"}))  # Its docstring refers to lmarquardt's.
def test_a_solvers_docstring_has_its_options_and_defaults(name):
    text = " ".join(getattr(immopt, name).__doc__.split())
    options, shown = re.search(r"``\[([\w, ]+)\]``, by default (.*?)\.(?: |$)", text).groups()
    assert options.split(", ") == list(DEFAULTS[name])
    for default, words in zip(DEFAULTS[name].values(), re.split(", | and ", shown), strict=True):
        assert not default or float(words) == default


@pytest.mark.parametrize("page", GUIDES)
def test_a_guide_begins_with_an_example_and_is_short(page):
    text = read(f"docs/{page}.md")
    assert len(text[: text.index("```")].split()) < 100 and len(text.split()) < 1500


def test_the_functions_of_formulas_are_listed():
    assert set(re.search("these functions: `(.*?)`", read("docs/commands.md"), re.S)[1].split()) == set(FUNCTIONS)


@pytest.mark.filterwarnings("ignore:fit_many. 50 of:immopt.ImmoptWarning")  # The image's dead pixels.
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.count("\n") > 1
    for picture in re.findall(r'savefig\("(.*?)"', read(script)):
        assert plt.imread(picture).std() > 0.05
