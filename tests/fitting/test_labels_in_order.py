"""Values that have the data's labels in another order go by label."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from immopt import ImmoptWarning, fit, fit_many

TABLE = pd.DataFrame({"dose": [8.0, 1, 4, 2, 16], "y": [16.9, 2.0, 8.3, 4.1, 27.0], "sd": [1.0, 0.1, 0.4, 0.2, 4.0]})
SORTED = TABLE.sort_values("dose")
SLOPE = (TABLE.dose * TABLE.y / TABLE.sd**2).sum() / (TABLE.dose**2 / TABLE.sd**2).sum()


def line(t, a):
    return a * t


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


@pytest.mark.parametrize("convert", [lambda series: series, xr.DataArray])
def test_sigma(convert):
    assert fit(line, SORTED.dose, convert(SORTED.y), [1], convert(TABLE.sd))["a"] == pytest.approx(SLOPE)
    Y, sigma = convert(SORTED[["y"]].rename_axis("row").T), convert(TABLE.sd.rename_axis("row"))
    assert fit_many(line, SORTED.dose, Y, [1], sigma)["a"] == pytest.approx([SLOPE])


def test_other_labels_go_by_position_and_doubtful_ones_are_told_of():
    assert fit(line, TABLE.dose, TABLE.y, [1], TABLE.sd.set_axis(list("abcde")))["a"] == pytest.approx(SLOPE)
    with pytest.raises(ValueError, match="repeat"):
        fit(line, TABLE.dose, TABLE.y.set_axis(list("aabbc")), [1], TABLE.sd.set_axis(list("abcab")))
    with pytest.warns(ImmoptWarning, match="t has the labels"):
        fit(line, TABLE.dose, SORTED.y, [1])


@pytest.mark.parametrize("convert", [lambda value: value, xr.DataArray])
def test_fixed_and_start(convert):
    t, blanks = np.linspace(0, 2, 20), pd.Series({"B1": 0.1, "A1": 1.0, "C1": 2.0})
    Y = convert(pd.DataFrame([decay(t, 5, 1, c) for c in blanks], blanks.index))
    assert fit_many(decay, t, Y, [5, 1, 0], fixed={"c": convert(blanks.sort_index())})["k"] == pytest.approx([1] * 3)
    started = fit_many(decay, t, Y, {"a": 5, "k": 1, "c": convert(blanks.sort_index())}, fixed=["c"])
    assert started["c"].tolist() == blanks.tolist()
