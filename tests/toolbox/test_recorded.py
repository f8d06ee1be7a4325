"""Results recorded from immoptibox 2.2 under GNU Octave 7.3."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import support

import immopt

RECORDED = json.loads(Path(__file__).with_name("cases.json").read_text())


def build(spec):
    match spec:
        case {"fun": name}:
            return getattr(support, name, None) or getattr(immopt, name)
        case {"data": name}:
            return np.array(RECORDED["data"][name])
        case {"par": [pno, m, n, pt]}:
            par = immopt.uctpget(pno, m, n, nargout=1)
            par.pt = pt
            return par
    return spec


def follow(value, path):
    """The part of the outputs that a path such as 2.mu[:5] names."""
    for field, index in re.findall(r"\.?(\w+)|\[(.*)\]", path):
        if index:
            parts = [slice(int(part[1:] or 10**9)) if ":" in part else int(part) for part in index.split(",")]
            value = np.asarray(value)[tuple(parts)]
        else:
            value = value[int(field)] if field.isdigit() else getattr(value, field)
    return np.squeeze(np.array(value, dtype=float))


@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
@pytest.mark.parametrize("case", RECORDED["cases"], ids=lambda case: case["id"])
def test_case(case):
    function, args = getattr(immopt, case["call"]), map(build, case["args"])
    outputs = [function(*args)] if case["call"] == "splinefit" else function(*args, nargout=case["nargout"])
    for path, expected in case["expect"].items():
        got, want = follow(outputs, path), np.squeeze(np.array(expected["value"], dtype=float))
        assert got.shape == want.shape, path
        assert np.array_equal(np.isnan(got), np.isnan(want)), path
        assert not (abs(got - want) > np.squeeze(expected["atol"])).any(), (path, got, want)
