import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxgdm as gdm
import jaxgdm.supervision as sv

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


@given(seed=st.integers(0, 10**6))
def test_cusum_and_glr_match_their_definitions_across_gaps(seed):
    draws = np.random.default_rng(seed)
    residuals = draws.normal(0.5, 2, (2, 20, 1))
    residuals[draws.random(residuals.shape) < 0.2] = np.nan
    cusum = sv.cusum_test(residuals, jump=3, sigma=2, limit=1, mean=0.5)
    glr = sv.glr_test(residuals, sigma=2, limit=1, window=4, mean=0.5)
    kept = ~np.isnan(residuals[1, :, 0])
    values = residuals[1, kept, 0] - 0.5
    ratios = stats.norm([[3], [-3]], 2).logpdf(values) - stats.norm(0, 2).logpdf(values)
    sums = np.c_[[0, 0], ratios].cumsum(1)
    page = (sums - np.minimum.accumulate(sums, 1)).max(0)[1:]
    best = [
        max(values[t - k : t].sum() ** 2 / (8 * k) for k in range(1, min(t, 4) + 1))
        for t in range(1, len(values) + 1)
    ]
    for found, expected in ((cusum, page), (glr, np.array(best))):
        assert_allclose(found.statistic[1, kept, 0], expected, atol=1e-10)
        assert_array_equal(found.alarms[1, kept, 0], expected >= 1)
        assert np.isnan(found.alarms[1, ~kept]).all()


def test_walds_verdicts_keep_their_error_rates():
    noise = np.random.default_rng(0).normal([0, 0.5, -0.5], 1, (200, 2000, 3))
    alarms = sv.wald_test(noise, jump=0.5, sigma=1, false_alarm=0.05, missed=0.1).alarms
    healthy, *faulty = np.nanmean(alarms, (0, 1))
    assert 0.03 < healthy < 0.055 and all(0.06 < 1 - each < 0.11 for each in faulty)


def test_a_threshold_for_each_residual_and_a_hold():
    found = sv.threshold_test([[-2, 2], [np.nan, 0], [0, 4], [0, 0]], limit=[1, 3]).alarms
    assert_array_equal(found, [[1, 0], [np.nan, 0], [0, 1], [0, 0]])
    held = sv.hold_alarms(found, [0, 1, 5, 6], hold=[2, 0])
    assert_array_equal(held, [[1, 0], [1, 0], [0, 1], [0, 0]])


def test_trials_recover_the_rates_of_the_arcs():
    draws, matrix = np.random.default_rng(0), np.array([[1, 1, 0], [0, 1, 1]])
    missed = np.array([[0.1, 0.3, 0], [0, 0.2, 0.05]])
    faults = draws.random((60_000, 3)) < 0.3
    alarms = draws.random((60_000, 2)) > (np.where(faults[:, None], missed, 0.9) ** matrix).prod(-1)
    rates = sv.trial_rates(matrix, faults, alarms)
    assert_allclose(rates["false_alarm"], 0.1 * matrix, atol=0.005)
    assert_allclose(rates["missed"], missed, atol=0.012)
    assert_allclose(sv.error_rate(2, 100, prior=(2, 12)), stats.beta(4, 110).mean())


def test_the_risk_cap_and_the_discounted_risk_match_closed_forms():
    law, peer = gdm.Weibull(1000, 2.5), stats.weibull_min(2.5, scale=1000)
    ages = sv.risk_cap_age(law, cost=100, cap=[1, 60, 100])
    assert_allclose(ages, peer.ppf([0.01, 0.6, 1]), rtol=1e-9)
    risk = sv.discounted_risk(law, cost=50, age=400, horizon=700, interest=0.06, period=100)
    exact = integrate.quad(lambda t: peer.pdf(400 + t) / 1.06 ** (t / 100), 0, 700)[0]
    assert_allclose(risk, 50 * exact / peer.sf(400), rtol=1e-6)
    assert_allclose(sv.cost_rate(500, mttf=90, repair_time=10), 5)
