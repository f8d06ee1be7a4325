"""Editors know the types of results."""

import re
from pathlib import Path

import pytest
from support import ROOT, python

EXPECTED = {
    "fit(print, t, t).params": "ndarray",
    "fit(print, t, t).dof": "int",
    "fit(print, t, t).success": "bool",
    "fit_many(print, t, t).stderr": "ndarray",
    "marquardt(print, t).x": "ndarray",
    "marquardt(print, t).info.stop": "int",
    "ucminf(print, t, nargout=3)[2]": "Struct",
    "mexpfit(t, t).c": "ndarray",
}


@pytest.mark.slow
def test_results_have_types():
    pytest.importorskip("mypy")
    lines = ["from immopt import *", "t = [1.0]", *(f"reveal_type({text})" for text in EXPECTED)]
    Path("use.py").write_text("\n".join(lines))
    printed = python("-m", "mypy", "--follow-imports=silent", "use.py", MYPYPATH=str(ROOT))
    assert re.findall(r'Revealed type is "(?:\w+\.)*(\w+)', printed) == list(EXPECTED.values())
