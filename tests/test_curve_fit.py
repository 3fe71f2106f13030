"""`curve_fit` against SciPy's, and against NIST's certified standard errors."""

import contextlib
import math
import os
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch

from benchmarks.problems import nist_problems
from torch_gnr import GradRegNewton, curve_fit
from torch_gnr.fitting import arrays

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 4, 30)


def decay(t, height, rate, floor):
    return height * math.e ** (-rate * t) + floor


def data(*batch):
    random = np.random.default_rng(0)
    truth = np.array([2.5, 1.3, 0.5]) * random.uniform(0.7, 1.3, (*batch, 1, 3))
    return decay(T, *np.moveaxis(truth, -1, 0)) + 0.05 * random.normal(size=(*batch, len(T)))


def assert_like_scipy(values, covariance, *arguments, **options):
    with np.errstate(all="ignore"):
        right = scipy.optimize.curve_fit(*arguments, **options, ftol=1e-14, xtol=1e-14)
    np.testing.assert_allclose(values.numpy(), right[0], rtol=1e-6)
    np.testing.assert_allclose(covariance.numpy(), right[1], rtol=1e-4)


OPTIONS = {
    "plain": {},
    "sigma": {"sigma": 0.03 + 0.02 * T},
    "absolute": {"sigma": 0.05, "absolute_sigma": True},
    "correlated": {"sigma": 0.01 * 0.6 ** np.abs(np.arange(30) - np.arange(30)[:, None])},
    "bounds": {"bounds": (0, [9, 1.05, 9])},
    "bounds object": {"bounds": scipy.optimize.Bounds([0.7] * 3, [9] * 3)},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_it_means_what_scipys_does(options, batch):
    values, covariance = curve_fit(decay, T, y := data(*batch), [1, 1, 1], **options)
    for k in np.ndindex(batch):
        assert_like_scipy(values[k], covariance[k], decay, T, y[k], [1, 1, 1], **options)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, lambda v: torch.tensor(v).float()])
def test_lists_and_tensors(convert):
    with torch.no_grad():
        result = curve_fit(decay, convert(T), convert(data()), convert(np.ones(3)))
    assert_like_scipy(*result, decay, T, data(), [1, 1, 1])
    assert result.rss == pytest.approx(((decay(T, *result[0].numpy()) - data()) ** 2).sum(), 1e-5)


def test_each_fit_may_have_its_own_points_start_and_sigma():
    t, p0, sigma = T * [[1], [2], [3]], [[1, 1, 1], [2, 1, 0], [3, 0.2, 1]], 1 + data(3) ** 2
    values, covariance = curve_fit(decay, t, y := data(3), p0, sigma)
    for k in range(3):
        assert_like_scipy(values[k], covariance[k], decay, t[k], y[k], p0[k], sigma[k])


def test_several_predictors():
    plane = lambda x, a, b: a * x[0] + b * x[1] ** 2  # noqa: E731
    values, covariance = curve_fit(plane, (T, T[::-1]), y := data(4), [1, 1])
    assert_like_scipy(values[3], covariance[3], plane, np.stack([T, T[::-1]]), y[3], [1, 1])


@pytest.mark.parametrize("name", ["plain", "sigma", "correlated"])
def test_omitted_points(name):
    t, y = T.copy(), data(3)
    t[4] = y[1, 7] = y[1, 20] = math.nan
    options = {"nan_policy": "omit", **OPTIONS[name]}
    values, covariance = curve_fit(decay, t, y, [1, 1, 1], **options)
    for k in range(3):
        assert_like_scipy(values[k], covariance[k], decay, t, y[k], [1, 1, 1], **options)


def test_a_dose_of_zero():
    response = lambda dose, top, half, slope: top / (1 + (dose / half) ** slope)  # noqa: E731
    y = response(T, 3, 2, 0.6) + 0.01 * data()
    with pytest.warns(RuntimeWarning, match="derivative by half"):
        result = curve_fit(response, T, y, [2, 1, 0.8])
    assert_like_scipy(*result, response, T, y, [2, 1, 1.5])


def test_what_the_data_leave_open_has_an_infinite_error():
    with pytest.warns(RuntimeWarning, match="do not determine a, b\\."):
        result = curve_fit(lambda t, a, b, c: a * b * t + c, T, y := data(), [1, 1, 1])
    assert result.errors.isinf().tolist() == [True, True, False]
    assert result.values[2] == pytest.approx(np.polyfit(T, y, 1)[1])


def test_a_fit_without_points_leaves_the_others_alone():
    y = data(4)
    y[1] = math.nan
    with pytest.warns(RuntimeWarning) as caught:
        result = curve_fit(decay, T, y, [1, 1, 1], nan_policy="omit")
    assert "determine height, rate, floor in fit [1]" in str(caught[-1].message)
    assert result.errors[1].isinf().all()
    assert result.converged.tolist() == [True, False, True, True]
    assert_like_scipy(result.values[3], result.covariance[3], decay, T, y[3], [1, 1, 1])


def test_a_fit_that_cannot_go_on_is_named():
    """The second would need the root of a negative number."""
    y = np.stack([2 * T, -T, 3 * T])
    with pytest.warns(RuntimeWarning) as caught:
        result = curve_fit(lambda t, a: a.sqrt() * t, T, y, [1])
    assert any("ended as 'stalled' in fit [1]" in str(warning.message) for warning in caught)
    assert result.status == ["converged", "stalled", "converged"]
    assert result.converged.tolist() == [True, False, True]
    assert result.values[:, 0].tolist() == pytest.approx([4, 0, 9])


def spoiled(value):
    (y := data(2, 3))[1, 2, 5] = value
    return y


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ydata": spoiled(math.nan)}, r"ydata has NaN or infinity in fit \[1, 2\].*'omit'"),
        ({"ydata": spoiled(math.inf), "nan_policy": "omit"}, r"infinity in fit \[1, 2\]"),
        ({"xdata": T[1:]}, r"f returned shape \(29,\).*30 points"),
        ({"p0": np.ones((5, 3))}, r"p0 has shape \(5, 3\).*\(2, 3, 3\)"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(7,\)"),
        ({"sigma": spoiled(0) ** 2}, r"sigma is not positive in fit \[1, 2\]"),
        ({"sigma": np.tril(np.ones((30, 30)))}, "not symmetric"),
        ({"bounds": (2, 3)}, "outside the bounds"),
        ({"p0": [1, -1e9, 1]}, "f is NaN or infinite at p0"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": "poisson", "sigma": 1.0}, "takes no sigma"),
        ({"loss": "poisson", "ydata": spoiled(-1)}, r"negative in fit \[1, 2\]"),
        ({"method": "newton"}, "method must be"),
        ({"per_fit": ["p0"]}, "per_fit may name"),
        ({"jac": lambda t, *p: np.ones((3, 30))}, r"jac returned shape \(3, 30\)"),
        ({"xdata": T[:, None], "ydata": data()[:, None]}, "column of points.*flatten"),
        ({"ydata": []}, "ydata has shape"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(**{"f": decay, "xdata": T, "ydata": data(2, 3), "p0": [1, 1, 1]} | changes)


def test_complex_data_are_refused():
    with pytest.raises(TypeError, match="real numbers"):
        curve_fit(decay, T, 1j * data(), [1, 1, 1])


def test_it_prints_as_a_table():
    title, _, *rows = str(result := curve_fit(decay, T, data(), [1, 1, 1])).splitlines()
    assert title.startswith("converged")
    assert [row.split()[0] for row in rows] == ["height", "rate", "floor"]
    assert [float(row.split()[2]) for row in rows] == pytest.approx(result.errors.tolist(), 1e-5)
    assert str(curve_fit(decay, T, data(5), [1, 1, 1])).startswith("5 fits, 5 converged")


@pytest.mark.skipif(not os.environ.get("TORCH_GNR_DATA"), reason="TORCH_GNR_DATA is not set")
@pytest.mark.parametrize("name", nist_problems.MODELS)
def test_nists_certified_standard_errors(name):
    problem = nist_problems.load(name)
    curve = lambda x, *b: problem.model(torch.stack(b), x)  # noqa: E731
    result = curve_fit(curve, problem.x, problem.y, problem.starts[1])
    assert problem.correct_digits(result.values) >= 6
    # The residuals of Lanczos1 are little more than rounding.
    tolerance = 1e-2 if name == "Lanczos1" else 1e-6
    torch.testing.assert_close(result.errors, problem.standard_errors, rtol=tolerance, atol=0)


@pytest.mark.filterwarnings("error")
def test_a_trial_that_overflows_casts_no_doubt_on_the_derivatives():
    t = torch.linspace(0, 500, 60, dtype=torch.float64)
    y = 4e6 * (-0.01 * t).exp() + 1e4 * torch.randn_like(t)
    fit = curve_fit(lambda t, height, rate: height * (-rate * t).exp(), t, y, p0=[1e5, 0.1])
    assert abs(fit.values[1] - 0.01) < 4 * fit.errors[1]


@pytest.mark.parametrize("has_float64", [True, False])
@pytest.mark.parametrize("is_collinear", [True, False])
def test_only_a_fit_that_the_data_leave_open_gets_the_thorough_search(
    monkeypatch, has_float64, is_collinear
):
    monkeypatch.setattr(arrays, "has_float64", lambda device: has_float64)
    t = torch.linspace(0, 4, 30)

    def curve(t, first, second):
        return first * t + second * (t if is_collinear else t**2)

    minimize = GradRegNewton.minimize
    spying = mock.patch.object(GradRegNewton, "minimize", autospec=True, side_effect=minimize)
    warning = pytest.warns(match="do not determine") if is_collinear else contextlib.nullcontext()
    with spying as spy, warning:
        fit = curve_fit(curve, t, 3 * t + 0.01 * torch.randn(30), p0=[1, 1])
    assert fit.values.dtype == (torch.float64 if has_float64 else torch.float32)
    assert spy.called == is_collinear
