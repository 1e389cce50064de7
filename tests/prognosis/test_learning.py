"""Modes and sensors are learnt back from lives that NumPy draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgdm as gdm
from jaxgdm import prognosis
from jaxgdm.prognosis.wear_index import WearIndex, baseline_for
from tests.cli.run import as_json, command

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


def lives(scales):
    """A row for each slice of each life, from the Weibull scales of its two states."""
    sojourns = np.ceil(np.random.default_rng(0).weibull(6, np.shape(scales)) * scales).astype(int)
    rows = [
        (asset, time, state)
        for asset, own in enumerate(sojourns)
        for time, state in enumerate(np.repeat([0, 1, 2], [*own, 1]))
    ]
    return pd.DataFrame(rows, columns=["asset", "time", "state"]), sojourns


def test_both_ways_of_learning_find_the_modes(tmp_path):
    table, sojourns = lives([[3, 2]] * 30 + [[11, 5]] * 70)
    table.to_csv(tmp_path / "lives.csv", index=False)
    options = "--out", tmp_path / "model.json", "--modes", "auto", "--start", "new"
    summary = as_json("fit", tmp_path / "lives.csv", *options)
    assert_allclose(list(summary["mode_weights"].values()), [0.3, 0.7], atol=0.02)
    laws = [[*mode["sojourn"].values()] for mode in summary["modes"].values()]
    scales, shapes = (
        np.array([[law[key] for law in mode] for mode in laws]) for key in ("scale", "shape")
    )
    assert_allclose(scales, [[3, 2], [11, 5]], rtol=0.08)

    law = stats.weibull_min(shapes[:, None], scale=scales[:, None])
    model = gdm.load_model(tmp_path / "model.json")
    onward = np.diagonal(model.modes["fast"].transition, 1)
    each = model.weights @ ((law.sf(sojourns - 1) - law.sf(sojourns)) * onward).prod(2)
    assert_allclose(summary["log_likelihood"], np.log(each).sum(), rtol=1e-6)

    counted = prognosis.fit_conditional_laws(gdm.read_records(table), modes=2).model
    assert_allclose(counted.weights, [0.3, 0.7], atol=0.04)
    second = np.asarray(counted.sojourn_tables())[:, 1]
    means = second @ np.arange(1, second.shape[1] + 1)
    assert_allclose(means, [sojourns[:30, 1].mean(), sojourns[30:, 1].mean()], rtol=0.1)


def test_stages_are_learnt_from_signals_and_then_predict(tmp_path):
    table, _ = lives([[6, 4]] * 40)
    noise = np.random.default_rng(1).normal(size=len(table))
    table = table.assign(heat=900 + 50 * table["state"] + 5 * noise, still=1)
    table = table.assign(broke=(table.pop("state") == 2).astype(int))
    signals, model, out = (tmp_path / name for name in ("signals.csv", "model.json", "lives.csv"))
    table.to_csv(signals, index=False)
    options = "--sensors", "heat,still", "--event", "broke", "--stages", 2
    summary = as_json("fit", signals, "--out", model, *options)
    assert_allclose(summary["sensors"]["means"], [[900], [950]], atol=1.5)
    assert_allclose([law["scale"] for law in summary["sojourn"].values()], [6, 4], rtol=0.08)
    assert "'still' never varies" in summary["notes"][0]

    signals.write_text("asset,time,heat,broke\na,0,901,\na,1,,\nb,0,899,\nb,1,,1\nc,0,,\n")
    command("predict", model, signals, "--out", out, "--horizon", 15)
    rows = pd.read_csv(out, index_col="asset")
    assert rows["status"].to_dict() == {"b": "failed", "a": "in service", "c": "no reading"}
    whole = table.groupby("asset")["time"].max().mean()
    assert_allclose(rows.loc["a", "life_mean"], whole - 1, atol=0.1)


def test_an_unread_signal_is_integrated_out():
    means, matrix = np.array([[0.0, 1], [2, 3]]), np.array([[2, 0.9], [0.9, 1]])
    sensors = prognosis.Sensors(["x", "y"], means=means, covariances=[matrix, matrix])
    found = sensors.log_densities([[0.5, 2], [0.5, np.nan], [np.nan, np.nan]])
    both = [stats.multivariate_normal(mean, matrix).logpdf([0.5, 2]) for mean in means]
    assert_allclose(found, [both, stats.norm(means[:, 0], 2**0.5).logpdf(0.5), [0, 0]])


def test_lives_that_start_from_different_levels_get_a_baseline():
    random = np.random.default_rng(0)
    noise, levels = random.normal(size=(40, 60, 2)), random.normal(size=(40, 1, 2))
    assert (baseline_for(noise, 60), baseline_for(noise + 2 * levels, 60)) == (0, 6)

    sensors = prognosis.Sensors(["x"], means=[[0], [4]], deviations=[[2], [2]], baseline=2)
    ageing = gdm.DurationModel(states=tuple("abc"), failed="c", transition=np.eye(3)[[1, 2, 2]])
    seen = prognosis.SensorModel(ageing, sensors).likelihoods([[70], [np.nan], [72], [75]])
    assert_allclose(np.log(seen[:, 1] / seen[:, 0]), [-2, 0, -1, 2])


def test_the_index_ignores_what_does_not_follow_wear():
    random, used = np.random.default_rng(0), np.tile(np.arange(50) / 50, 20)
    weather = random.normal(size=len(used))
    signals = stats.zscore(np.c_[used**3 + weather, weather + random.normal(0, 0.05, len(used))])
    index = WearIndex(signals, used)
    assert np.corrcoef(index.values, used**3)[0, 1] > 0.95

    stages = np.split(np.argsort(used), 2)
    moments = zip(*((signals[k].mean(0), np.cov(signals[k].T)) for k in stages), strict=True)
    laws = map(stats.multivariate_normal, *index.restricted(*map(np.array, moments)))
    alone = (stats.norm(index.values[k].mean(), index.values[k].std(ddof=1)) for k in stages)
    rest = [a.logpdf(signals) - b.logpdf(index.values) for a, b in zip(laws, alone, strict=True)]
    assert_allclose(*rest, atol=1e-8)


def test_dated_signals_are_averaged_within_a_slice():
    days = ["2024-02-20", "2024-01-05", "2024-01-25", "2024-01-25"]
    table = pd.DataFrame({"asset": "a", "time": days, "heat": [7, 1, 3, 3]})
    signals = gdm.read_signals(table, sensors=["heat"], step="month")
    assert signals.values.tolist() == [[2], [7]] and signals.repeated == 1
    with pytest.raises(gdm.InputError, match="two different rows of signals at time 2024-01-25"):
        gdm.read_signals(table.assign(heat=[7, 1, 3, 4]), sensors=["heat"])
    with pytest.raises(gdm.InputError, match="the step must be a span"):
        gdm.read_signals(table, sensors=["heat"], step=2)
