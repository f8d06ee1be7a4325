"""Sums of like terms, and what the search does where one descent misleads."""

import pickle

import numpy as np
import pytest
import sums
from scipy.stats import norm
from support import decay, line, opaque

from immopt import ImmoptWarning, fit, fit_many, terms
from immopt.cli import main

T = np.linspace(0, 50, 500)
CENTRES, HEIGHTS = np.array([6, 11, 13, 22, 30, 32.5, 44]), np.array([3, 8, 5, 2, 9, 4, 6])
NOISE = 0.05 * np.random.default_rng(0).standard_normal((6, T.size))
CLEAN = sums.gauss(T[:, None], HEIGHTS, CENTRES, 0.7).sum(axis=1) + line(T, 1, 0.02)
Y = CLEAN + NOISE[0]


def named(result, name):
    return np.array([result[f"{name}{k}"] for k in range(1, 8)]).T


@pytest.mark.parametrize("case", list(sums.cases(3, (6,))), ids=lambda case: case.name)
@pytest.mark.parametrize("solve", [sums.with_terms, sums.written_out])
def test_families(case, solve):
    least = fit(terms(case.term, case.count, sums.level), case.t, case.y, case.truth, search=False).rss
    assert solve(case).rss < 1.001 * least


def test_names_order_and_components(wrap):
    result = pickle.loads(
        pickle.dumps(fit(terms(wrap(sums.gauss), 7, line, "width"), T, Y, bounds={"height": (0, None)}))
    )
    assert result.names[:3] == ("height1", "centre1", "height2") and result.names[-3:] == ("width", "a", "b")
    assert named(result, "centre") == pytest.approx(CENTRES, abs=0.03) and result.searched
    assert result.components().sum(axis=0) + line(T, result["a"], result["b"]) == pytest.approx(result.predict())
    assert sum(line.get_linestyle() == "--" for line in result.plot().axes[0].lines) == 7


def test_what_is_said_under_a_plain_name_holds_for_each_term():
    model = terms(sums.gauss, 7, line)
    held = fit(model, T, Y, fixed={"width": 0.7, "b": 0.02})
    assert len(held.fixed) == 8 and named(held, "height") == pytest.approx(HEIGHTS, abs=0.06)
    started = fit(model, T, Y, {"centre": list(CENTRES[::-1]), "width": 1})
    assert named(started, "centre") == pytest.approx(CENTRES[::-1], abs=0.03)
    tied = fit(model, T, Y, fixed={"width": lambda centre: 0.7 + 0 * centre, "centre3": lambda centre2: centre2 + 2})
    assert tied["centre3"] == tied["centre2"] + 2 and named(tied, "height") == pytest.approx(HEIGHTS, abs=0.06)


def test_the_number_of_terms_is_chosen():
    result = fit(terms(sums.gauss, range(1, 15), line), T, Y)
    assert len(result.names) == 23 and "Chose 7 terms by BIC" in repr(result)
    assert "try more" in repr(fit(terms(sums.gauss, range(2, 6), line), T, Y))
    assert len(fit(terms("a*exp(-k*t)", range(1, 5)), T, decay(T, 5, 0.2, 0) + NOISE[1]).names) == 2


def test_counts_and_batches():
    counts = np.random.default_rng(0).poisson(50 * CLEAN, (3, T.size))
    batch = fit_many(terms(sums.gauss, 7, line), T, counts, noise="poisson")
    assert batch.success.all() and named(batch, "centre") == pytest.approx(np.tile(CENTRES, (3, 1)), abs=0.3)
    together = fit_many(terms(sums.gauss, 7, line), T, CLEAN + NOISE[:3], shared=["centre", "width"])
    assert named(together, "centre")[0] == pytest.approx(CENTRES, abs=0.02)


def test_like_terms_of_a_small_sum_come_in_order():
    def two(t, a1, c1, a2, c2, width):
        return sums.gauss(t, a1, c1, width) + sums.gauss(t, a2, c2, width) + 1

    heights = np.random.default_rng(0).uniform(1, 5, (2, 40, 1))
    assert fit_many(two, T, two(T, heights[0], 10, heights[1], 40, 1) + NOISE[0])["c1"] == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: terms(sums.gauss, 0), "count must be"),
        (lambda: terms(sums.gauss, 2, common=["sigma"]), "common names 'sigma'"),
        (lambda: terms(sums.gauss, 2, "height"), "two parameters would be called height"),
        (lambda: terms(lambda t, *p: t, 2), "must name its parameters"),
        (lambda: fit_many(terms(sums.gauss, range(1, 3)), T, [Y]), "range.*fit_many"),
        (lambda: fit(terms(sums.gauss, 2), T, Y, {"centre": [1, 2, 3]}), "3 values of centre for 2 terms"),
        (lambda: fit(line, T, Y).components(), "`terms` has made"),
        (lambda: fit(lambda x, t: x[0] * t, T, Y, [1, 2]), "predictor comes first"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_command_line(capsys):
    np.savetxt("y.txt", np.column_stack([T, Y]))
    words = ["h*exp(-((t - c)/w)^2/2)", "--terms", "1:12", "--plus", "a + b*t", "--bounds", "h=0:"]
    assert main(["fit", "y.txt", *words]) == 0 and "Chose 7 terms" in capsys.readouterr().out


def wave(t, a, w, phase):
    return a * np.sin(w * t + phase)


def test_a_start_in_a_poor_minimum_stands_and_gets_a_rival():
    y = wave(T, 3, 1.76, 0.4) + NOISE[0]
    with pytest.warns(ImmoptWarning, match="much better fit"):
        result = fit(wave, T, y, [3, 1.2, 0])
    assert result.rival["w"] == pytest.approx(1.76, abs=1e-3)
    assert (result.params == fit(wave, T, y, [3, 1.2, 0], search=False).params).all()


def test_the_rival_is_found_in_shuffled_data_whose_first_points_rise():
    order = np.random.default_rng(0).permutation(T.size)
    order[[0, 1, 2, -1]] = np.sort(order[[0, 1, 2, -1]])
    with pytest.warns(ImmoptWarning, match="much better fit"):
        fit(wave, T[order], (wave(T, 3, 1.76, 0.4) + NOISE[0])[order], [3, 1.2, 0])


def test_a_failure_names_its_parameter():
    with pytest.warns(ImmoptWarning, match="determine k: it has no effect here. Try another start"):
        result = fit(decay, T, decay(T, 5, 0.2, 1), [1, 9000, 0], search=False)
    assert "The fit failed" in result.plot().axes[0].get_title()
    with pytest.warns(ImmoptWarning, match="half: it grows without limit. Try bounds"):
        fit(lambda t, top, half: top * t / (half + t), T, T + 1e-3 * T**2, bounds=(0, np.inf))


def test_positive_humps_are_preferred_to_ones_that_cancel():
    counts = [1, 0, 2, 6, 5, 9, 4, 3, 3, 1, 0, 1, 8, 9, 7, 9, 11, 5, 9, 6]
    result = fit(terms(lambda x, n, m, s: n * norm.pdf(x, m, s), 2), np.arange(20.0), counts, noise="poisson")
    assert [result["m1"], result["m2"]] == pytest.approx([4.732, 15.664], abs=0.01)


def test_with_errors_in_t_the_search_neither_fills_the_plane_nor_goes_vertical():
    random, true = np.random.default_rng(0), np.linspace(0, 6, 60)
    t, y = true + random.normal(0, 0.1, 60), wave(true, 2, 3, 0.5) + random.normal(0, 0.1, 60)
    assert fit(wave, t, y, sigma=0.1, sigma_t=0.1)["w"] == pytest.approx(3, abs=0.05)
    steep = fit(
        "a*t + 100",
        [30.12, 36.22, 52.87],
        [83.47, 129.1, 85.59],
        None,
        [4.47, 6.11, 23.01],
        sigma_t=[9.14, 13.14, 25.53],
    )
    assert steep["a"] == pytest.approx(-2.292, abs=0.005)


def test_an_ellipse_that_flees_is_no_success():
    angles = np.linspace(0, 5, 40)
    points = np.array([780 + 7 * np.cos(angles), 315 + 6 * np.sin(angles)]) + NOISE[:2, :40]
    with pytest.warns(ImmoptWarning):
        result = fit(
            lambda p, x, y, a, b: ((p[0] - x) / a) ** 2 + ((p[1] - y) / b) ** 2 - 1,
            points,
            np.zeros(40),
            [1e6, 1e3, 1e6, 1e5],
            search=False,
        )
    assert not result.success


def test_a_search_that_runs_out_says_so_and_maxeval_gives_it_more():
    model = opaque(lambda t, a, w, phase, b, v, shift: wave(t, a, w, phase) + wave(t, b, v, shift))
    with pytest.warns(ImmoptWarning, match="pattern left"):
        fit(model, T, Y, maxeval=1500)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
@pytest.mark.parametrize("name", ["doublet/15", "step/25"])
def test_a_sum_whose_first_terms_go_astray_is_grown_again_near_the_typical_shape(name):
    solved = 0
    for case in (case for seed in range(42, 47) for case in sums.cases(seed) if case.name == name):
        least = fit(terms(case.term, case.count, sums.level), case.t, case.y, case.truth, search=False).rss
        solved += sums.with_terms(case).rss < 1.001 * least
    assert solved >= 3


def test_a_sum_that_is_left_unfinished_says_so():
    case = next(case for case in sums.cases(41) if case.name == "doublet/8")
    with pytest.warns(ImmoptWarning, match="may have missed the best fit"):
        fit(terms(case.term, case.count, sums.level), case.t, case.y, maxeval=20_000)


@pytest.mark.parametrize("scatter, sigma", [(0.0, None), (0.02, np.abs)], ids=["no noise", "relative noise"])
def test_the_number_of_terms_is_chosen_under_other_noise(scatter, sigma):
    t = np.linspace(0, 20, 300)
    clean = 1 + sums.gauss(t[:, None], np.array([3, 2, 5]), np.array([5, 9, 14]), 0.5).sum(axis=1)
    y = clean * np.random.default_rng(1).normal(1, scatter, t.size)
    assert len(fit(terms(sums.gauss, range(1, 7), sums.level), t, y, sigma=sigma).components()) == 3
