"""`curve_fit` on curves with bad derivatives, on SciPy's scripts, and with other losses."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

from torch_gnr import curve_fit

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 6, 48)


def noise(*shape):
    return np.random.default_rng(1).normal(size=(*shape, len(T)))


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def decay_in_torch(t, height, rate):
    return height * torch.exp(-rate * t)


def assert_agrees(found, right):
    errors = np.diag(right[1]) ** 0.5
    assert (abs(np.asarray(found[0]) - right[0]) < errors / 100).all()
    np.testing.assert_allclose(np.diag(np.asarray(found[1])) ** 0.5, errors, rtol=1e-3)


class WrongSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, weights):
        return 1.1 * weights * ctx.saved_tensors[0].exp()


# For each: the curve in torch, the same in NumPy, and the parameter whose derivative is bad.
BAD_DERIVATIVES = {
    "missing": (
        lambda t, a, k: a * torch.special.bessel_j0(k * t),
        lambda t, a, k: a * scipy.special.j0(k * t),
    ),
    "partly missing": (
        lambda t, a, k: a * math.sqrt(k) * torch.exp(-k * t),
        lambda t, a, k: a * np.sqrt(k) * np.exp(-k * t),
    ),
    "wrong": (lambda t, a, k: a * WrongSlope.apply(-k * t), decay),
    "NaN in a branch not taken": (
        lambda t, a, k: torch.where(t > k, a * (t - k) ** 1.5, 0),
        lambda t, a, k: a * np.clip(t - k, 0, None) ** 1.5,
    ),
}


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("name", BAD_DERIVATIVES)
def test_differences_stand_in_for_a_bad_derivative(name, batch):
    in_torch, in_numpy = BAD_DERIVATIVES[name]
    y = in_numpy(T, 2.0, 0.8) + 0.01 * noise(*batch)
    with pytest.warns(RuntimeWarning, match="derivative by (a, )?k is") as caught:
        result = curve_fit(in_torch, T, y, [1, 0.7])
    assert len(caught) == 1 and result.converged.all()
    for k in np.ndindex(batch):
        right = scipy.optimize.curve_fit(in_numpy, T, y[k], [1, 0.7])
        assert_agrees((result.values[k], result.covariance[k]), right)


def test_a_curve_whose_points_depend_on_each_other_keeps_its_derivatives():
    def curve(t, a, k):
        return (a * math.e ** (-k * t)).cumsum(0)

    y = curve(T, 2.0, 0.8) + 0.05 * noise()
    assert_agrees(curve_fit(curve, T, y, [1, 1]), scipy.optimize.curve_fit(curve, T, y))


def test_zeros_in_xdata_stay_zeros():
    y = np.where(T > 0, 3.0, 1.0) + 0.01 * noise()
    result = curve_fit(lambda t, before, after: torch.where(t > 0, after, before), T, y, [2, 2])
    assert result.values.tolist() == pytest.approx([y[0], y[1:].mean()])


@pytest.mark.parametrize("batch", [(), (2,)])
def test_equal_bounds_fix_a_parameter_and_a_mask_leaves_points_out(batch):
    y = decay(T, 3, 0.7) + 0.5 + 0.05 * noise(*batch)
    is_bad = np.arange(len(T)) % 7 == 3
    masked = np.ma.array(y + 9 * is_bad, mask=np.broadcast_to(is_bad, y.shape))
    bounds = [None, None, 0.5], [None, None, 0.5]
    result = curve_fit(lambda t, a, k, c: decay(t, a, k) + c, T, masked, bounds=bounds)
    for k in np.ndindex(batch):
        right = scipy.optimize.curve_fit(decay, T[~is_bad], y[k][~is_bad] - 0.5)
        assert_agrees((result.values[k][:2], result.covariance[k][:2, :2]), right)
        assert (result.values[k][2], result.errors[k][2]) == (0.5, 0)


def test_a_script_for_scipy_gets_arrays():
    y = (decay(T, 3, 0.7) + 0.05 * noise()).astype(">f8")

    def curve(data, a, k):
        return decay(data["t"], a, k)

    def jac(data, a, k):
        return np.stack([curve(data, 1, k), -data["t"] * curve(data, a, k)], 1)

    for options in ({}, {"jac": jac, "method": "trf", "max_nfev": 50, "ftol": 1e-12}):
        values, covariance, details, _, flag = curve_fit(
            curve, {"t": T}, y, full_output=True, **options
        )
        assert isinstance(values, np.ndarray) and flag == 1
        assert_agrees((values, covariance), scipy.optimize.curve_fit(decay, T, y))
        np.testing.assert_allclose(details["fvec"], decay(T, *values) - y)
    with pytest.raises(RuntimeError, match="not found"):
        curve_fit(curve, {"t": T}, y, [100, 5], maxfev=1)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="do not determine k"):
        curve_fit(lambda t, a, k: a * np.sin(t), T, y)


def test_inference_mode():
    with torch.inference_mode():
        t = torch.tensor(T)
        result = curve_fit(decay_in_torch, t, decay_in_torch(t, 3, 0.7), [1, 1])
    assert result.values.tolist() == pytest.approx([3, 0.7])


def test_as_many_fits_as_predictors():
    x = noise(2)
    y = np.array([[2.0, 3.0], [4.0, -1.0]]) @ x
    result = curve_fit(lambda x, a, b: a * x[0] + b * x[1], x, y, [1, 1])
    assert result.values.flatten().tolist() == pytest.approx([2, 3, 4, -1])

    def total(x, a):
        return a * x.reshape(-1, len(T)).sum(0)

    with pytest.raises(ValueError, match="predictors that all fits share.*per_fit"):
        curve_fit(total, x, 2 * x, [1])
    assert curve_fit(total, x, 2 * x, [1], per_fit=["xdata"]).values.flatten().tolist() == [2, 2]


def test_as_many_fits_as_points():
    t = T[:4]
    y = decay(t, 3, 0.7) + 0.05 * noise(4)[:, :4]
    sigma = 0.1 * np.eye(4) + 0.05
    with pytest.raises(ValueError, match="covariance, or each fit's"):
        curve_fit(decay_in_torch, t, y, [1, 1], sigma)
    for per_fit, own in (((), sigma), (["sigma"], sigma[1])):
        result = curve_fit(decay_in_torch, t, y, [1, 1], sigma, per_fit=per_fit)
        right = scipy.optimize.curve_fit(decay, t, y[1], [1, 1], own)
        assert_agrees((result.values[1], result.covariance[1]), right)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_has_scipys_minimum_and_errors_that_match_the_scatter(loss):
    is_outlier = np.random.default_rng(2).random((400, len(T))) < 0.08
    y = decay(T, 3, 0.7) + 0.05 * noise(400) * (1 + 15 * is_outlier)
    options = {"loss": loss, "f_scale": 0.12}
    result = curve_fit(decay_in_torch, T, y, [3, 0.7], **options)
    right, _ = scipy.optimize.curve_fit(decay, T, y[0], [3, 0.7], method="trf", **options)
    single = curve_fit(decay_in_torch, T, y[0], [3, 0.7], **options)
    for values in (result.values[0], single.values):
        np.testing.assert_allclose(values, right, rtol=1e-4)
    scores = (result.values - torch.tensor([3, 0.7])) / result.errors
    assert (scores.abs() < 1).double().mean(0).tolist() == pytest.approx([0.68, 0.68], abs=0.08)


def test_counts_get_the_poisson_likelihood_and_its_errors():
    counts = np.random.default_rng(3).poisson(decay(T, 20, 0.9), (3, len(T)))
    assert (counts == 0).any()
    many = curve_fit(decay_in_torch, T, counts, [10, 1], loss="poisson")
    one = curve_fit(decay, T, counts[1], [10, 1], loss="poisson")

    def likelihood(p):
        return (decay(T, *p) - counts[1] * np.log(decay(T, *p))).sum()

    right = scipy.optimize.minimize(likelihood, [20, 0.9], method="Nelder-Mead", tol=1e-10).x
    mean = decay(T, *right)
    jacobian = np.stack([mean / right[0], -T * mean])
    covariance = np.linalg.inv(jacobian / mean @ jacobian.T)
    assert_agrees(one, (right, covariance))
    assert_agrees((many.values[1], many.covariance[1]), (right, covariance))


def test_a_warning_can_be_pickled_for_another_process():
    with pytest.warns(scipy.optimize.OptimizeWarning) as caught:
        curve_fit(lambda t, a, b: a * b * t, [1, 2, 3], [2.1, 3.9, 6.0], [1, 1])
    received = pickle.loads(pickle.dumps(caught[0].message))
    assert type(received) is caught[0].category and "do not determine a, b" in str(received)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("is_normalised", [False, True])
def test_a_width_keeps_the_sign_of_its_start(batch, is_normalised):
    def curve(t, size, place, width, floor):
        peak = size * math.e ** -(((t - place) / width) ** 2)
        return floor + (peak / width if is_normalised else peak)

    y = curve(T, 2, 3, 0.3, -1) + 0.01 * noise(*batch)
    starts = [[size, 2.8, width, -0.5] for size in (0.5, 1, 4) for width in (1.0, 1.5, 2.0)]
    values = torch.stack([curve_fit(curve, T, y, start).values for start in starts])
    torch.testing.assert_close(
        values, values.new_tensor([2, 3, 0.3, -1]).expand_as(values), rtol=0.05, atol=0
    )


def test_a_peak_outside_the_data_casts_no_doubt_on_the_derivatives():
    def curve(t, area, place, width, floor):
        return floor + area / width * torch.exp(-(((t - place) / width) ** 2))

    with pytest.warns(RuntimeWarning) as caught:
        curve_fit(curve, T, 0.01 * noise(2), [0.35, -2.07, 0.4, 0])
    assert not any("derivative" in str(warning.message) for warning in caught)


def test_one_parameter_with_a_flat_transposed_jacobian_and_no_limit():
    y = 2 * T + 0.1 * noise()
    options = {"jac": lambda t, slope: t, "col_deriv": True, "maxfev": math.inf}
    values, _ = curve_fit(lambda t, slope: slope * t, T, y, [1], **options)
    assert values[0] == pytest.approx(T @ y / (T @ T))
