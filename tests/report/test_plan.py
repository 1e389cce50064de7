"""The main job, from the bundled records with markup in their names to the page in a browser."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxgdm as gdm
from tests.cli.run import as_json, command
from tests.maintenance.cases import pump
from tests.report.browser import opened

MARKUP = "<b id=injected>$x^$&"


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    command("example", "demo", folder)
    study, records = folder / "demo.toml", folder / "demo-simulated.csv"
    text = study.read_text().replace("400 culverts", MARKUP).replace('"fair"', f'"{MARKUP}"')
    study.write_text(
        text.replace("inspections.survey", f'inspections."{MARKUP}"').replace(
            "survey =", f'"{MARKUP}" ='
        )
    )
    records.write_text(records.read_text().replace("SIM-", f"={MARKUP}").replace("fair", MARKUP))
    return folder, as_json("plan", study, "--out", folder / "out", "--per", "asset")


def test_the_files_agree(planned):
    folder, printed = planned
    assert {p.name for p in (folder / "out").iterdir()} == {
        "report.html",
        "result.json",
        "model.json",
        "forecast.csv",
        "periods.csv",
    }
    stored = json.loads((folder / "out" / "result.json").read_text())
    assert stored.items() >= printed.items()
    assert printed["policy"]["periods"] == {MARKUP: 2, "rebuild": None}
    assert printed["mean_cost"] == pytest.approx(min(stored["curves"][MARKUP]["costs"]))
    forecast = pd.read_csv(folder / "out" / "forecast.csv")
    assert len(forecast) == 400 and forecast.asset.str.startswith("'=").all()
    today = [series[0] for series in stored["by_slice"]["current"]["states"].values()]
    assert_allclose(forecast.filter(like="p_").mean(), today, atol=1e-9)


def test_periods_for_each_asset_start_from_the_common_policy(planned):
    folder, printed = planned
    own = pd.read_csv(folder / "out" / "periods.csv")
    assert len(own) == 400 and own.saving.min() >= 0 and own[f"{MARKUP} period"].nunique() > 1
    assert own.saving.mean() == pytest.approx(printed["tailored"]["saving"])
    assert (own.mean_cost + own.saving).mean() == pytest.approx(printed["mean_cost"])


def test_each_asset_is_carried_from_its_last_history_to_the_last_year(planned):
    folder, _ = planned
    forecast = pd.read_csv(folder / "out" / "forecast.csv").set_index("asset")
    table = pd.read_csv(folder / "demo-simulated.csv").dropna()
    with jax.enable_x64(True):
        model = gdm.load_model(folder / "out" / "model.json")
        rank = table.condition.map(model.states.index)
        rose = table[rank.groupby(table.culvert).diff() < 0].groupby("culvert").year.max()
        name = next(n for n in rose.index if forecast.last_time["'" + n] < 2025)
        readings = (
            table[table.culvert == name]
            .set_index("year")
            .condition.reindex(range(rose[name], 2026))
        )
        likelihoods = gdm.Inspection.exact(model.states).likelihoods(readings)
        expected = gdm.filter(model, likelihoods).probabilities[-1]
    assert_allclose(forecast.filter(like="p_").loc["'" + name], expected, atol=1e-9)


def test_sampling_every_asset_agrees_with_the_plan(planned):
    folder, printed = planned
    stored = folder / "stored.toml"
    stored.write_text(
        (folder / "demo.toml").read_text().replace('failed = ["failed"]', 'file = "out/model.json"')
    )
    drawn = as_json("simulate", stored, "--runs", 200)
    assert abs(drawn["mean_cost"] - printed["current_mean_cost"]) < 4 * drawn["standard_error"]
    assert drawn["total_cost"]["mean"] == pytest.approx(drawn["mean_cost"] * 400 * 50)


def test_the_page_in_chromium(planned):
    folder, printed = planned
    with opened(folder / "out" / "report.html") as page:
        headline = page.inner_text("#recommendation")
        assert (
            f"{MARKUP} every 2 years" in headline and f"saves {printed['saving']:.2f}" in headline
        )
        assert page.locator("#injected").count() == 0
        assert page.locator("img").count() == 9
        assert MARKUP in page.inner_text("#worth")
        assert page.locator("#at-risk tr").count() == 13
        assert MARKUP in page.inner_text("#at-risk")


def test_plots_draw_the_numbers_on_the_axes_given():
    model = pump()[0].model
    axes = Figure().subplots(4)
    readings = gdm.Inspection.exact(model.states).likelihoods(["sound", None, None, "cracked"])
    assert gdm.plot_laws(model, ax=axes[0]) is axes[0]
    assert_allclose(axes[0].lines[2].get_ydata()[:4], [0, 0.1, 0.2, 0.3], rtol=1e-6)
    assert len(gdm.plot_forecast(model, horizon=60, ax=axes[1]).collections) == 4
    drawn = gdm.plot_reliability(model, horizon=60, ax=axes[2]).lines[0].get_ydata()
    assert_allclose(drawn, 1 - gdm.forecast(model, horizon=60)[:, 3], atol=1e-6)
    shades = gdm.plot_history(model, readings, ax=axes[3]).images[0].get_array()
    assert_allclose(np.transpose(shades), gdm.smooth(model, readings).probabilities)
