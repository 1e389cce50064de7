"""predict, schedule and policies, on models whose answers are known in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgdm as gdm
from tests.cli.run import as_json, command

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")

# Exactly 4 months as new, then 2 or 3 as worn.
PUMPS = {
    "states": ["ok", "worn", "failed"],
    "transition": [[0, 1, 0], [0, 0, 1], [0, 0, 1]],
    "sojourn": {
        "ok": {"law": "table", "probabilities": [0, 0, 0, 1]},
        "worn": {"law": "table", "probabilities": [0, 0.5, 0.5]},
    },
    "step": "month",
}
RECORDS = """asset,time,state
young,2024-05-20,ok
old,2024-01-03,ok
old,2024-05-31,worn
hasty,2024-04-01,ok
hasty,2024-05-01,failed
broken,2024-05-02,failed
=unseen,2024-05-02,
renewed,2024-01-15,worn
renewed,2024-04-15,ok
"""
COSTS = "--repair-cost", 1, "--failure-cost", 9, "--horizon", 12


def stored(folder, model, records):
    head = {"format": 1, "kind": "model", "failed": ["failed"]}
    (folder / "model.json").write_text(json.dumps(head | model))
    (folder / "records.csv").write_text(records)
    return folder / "model.json", folder / "records.csv"


@pytest.fixture
def pumps(tmp_path):
    return stored(tmp_path, PUMPS, RECORDS)


def test_predict_gives_every_asset_a_row(pumps, tmp_path):
    truth, out, picture = tmp_path / "truth.csv", tmp_path / "lives.csv", tmp_path / "old.svg"
    truth.write_text("asset,life\nold,2\nyoung,8\nhasty,1\n")
    options = "--within", 2, "--horizon", 12, "--truth", truth, "--plot", picture
    summary = as_json("predict", *pumps, "--out", out, *options)
    rows = pd.read_csv(out)
    assert rows["asset"].tolist() == ["broken", "old", "renewed", "young", "hasty", "'=unseen"]
    statuses = ["failed", *["in service"] * 3, "impossible history", "no reading"]
    assert rows["status"].tolist() == statuses
    assert_allclose(rows["life_mean"], [0, 2.5, 5.5, 6.5, np.nan, np.nan])
    assert_allclose(rows["risk"], [1, 0.5, 0, 0, np.nan, np.nan])
    assert (summary["time"], summary["unit"]) == ("2024-05-01", "months")
    errors = summary["accuracy"]
    assert_allclose([errors[k] for k in ("rmse", "coverage", "left_out")], [1.25**0.5, 0.5, 1])
    assert "remaining life, in months" in picture.read_text()


def test_the_plot_follows_the_asset_that_is_asked_for(pumps, tmp_path):
    picture = tmp_path / "plot.svg"
    command(
        "predict", *pumps, "--out", tmp_path / "a.csv", "--plot", picture, "--plot-asset", "young"
    )
    assert "young" in picture.read_text()
    model = gdm.load(pumps[0])
    records = gdm.read_records(pumps[1], states=model.states, step="month")
    drawn = gdm.plot_remaining_life(model, records, "old", horizon=12)
    assert_allclose(drawn.lines[1].get_ydata(), [6.5, 5.5, 4.5, 3.5, 2.5])


def test_each_asset_has_the_hazard_of_its_covariates_up_to_the_date_asked(tmp_path):
    model = {
        "states": ["ok", "failed"],
        "transition": [[0, 1], [0, 1]],
        "sojourn": {"ok": {"law": "weibull", "scale": 1, "shape": 2}},
        "max_sojourn": 8,
        "step": "2 weeks",
        "covariates": {"lining": {"effects": [[0, -0.7], [0, 0]]}},
    }
    records = "asset,time,state,lining\na,2024-03-01,ok,0\nb,2024-03-01,ok,2\n"
    out = tmp_path / "lives.csv"
    options = "--as-of", "2024-03-15", "--within", 2, "--horizon", 16
    command("predict", *stored(tmp_path, model, records), "--out", out, *options)
    rows, lasting = pd.read_csv(out), np.exp(-np.exp([[0], [-1.4]]) * np.arange(9) ** 2)
    assert_allclose(rows["p_ok"], lasting[:, 1])
    assert_allclose(rows["risk"], 1 - lasting[:, 2])
    assert_allclose(rows["life_mean"], 2 * lasting[:, 1:].sum(1), rtol=1e-5)


def test_schedule_says_whom_a_busy_bay_puts_at_risk(pumps, tmp_path):
    terms, out = tmp_path / "terms.csv", tmp_path / "work"
    terms.write_text("asset;duration;ready_in\nbroken;;3\nyoung;2;\n")
    result = command("schedule", *pumps, "--out", out, *COSTS, "--assets", terms)
    assert "at risk: old" in result.stderr
    rows = pd.read_csv(out / "work-list.csv", index_col="asset")
    assert rows.loc["broken", "status"] == "under repair"
    assert rows.loc[["renewed", "young"], ["start", "end"]].to_numpy().tolist() == [[4, 5], [5, 7]]
    assert rows.loc["young", "start_time"] == "2024-10-01"
    assert json.loads((out / "work-list.json").read_text())["at_risk"] == ["old"]
    assert "renewed" in (out / "gantt.svg").read_text()

    summary = as_json("schedule", *pumps, "--out", out, *COSTS, "--assets", terms, "--bays", 2)
    assert summary["feasible"] and summary["expected_failures"] == 0


def test_policies_cost_a_life_over_its_length(pumps):
    found = as_json("policies", pumps[0], "--period", 2, *COSTS[:4], "--runs", 100)["policies"]
    assert_allclose(found["corrective"]["mean_cost"], 10 / 6.5, rtol=0.03)
    assert [each["setting"] for each in found.values()][:3] == [None, 5, "worn"]
    assert_allclose([each["mean_cost"] for each in found.values()][1:], [1 / 5, 1 / 4, 1 / 5])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("predict --horizon 1e12", "horizon must be at most 100,000"),
        ("predict --within nan", "within"),
        ("predict --as-of 2020", "before the records' last time"),
        ("predict --as-of 9999", "too long after"),
        ("predict --plot a.gif", "must end in .png"),
        ("predict --plot-asset old", "needs --plot"),
        ("schedule --repair-cost 1", "give a failure cost"),
        ("schedule --repair-cost 1 --failure-cost 1 --duration 1e9", "duration must be at most"),
        ("schedule --busy soon", "--busy"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(pumps, tmp_path, words, message):
    name, *options = words.split()
    assert message in command(name, *pumps, "--out", tmp_path / "out", *options, status=2).stderr
    assert not (tmp_path / "out").exists()


def test_more_lives_than_memory_holds_are_refused(pumps):
    options = "--period", 100_000, "--runs", 100_000, *COSTS[:4]
    assert "the limit is" in command("policies", pumps[0], *options, status=2).stderr


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"asset": ["old", "old"], "duration": [1, 2]}, "listed once"),
        ({"asset": ["odl"], "duration": [1]}, "one of the records'"),
        ({"asset": ["old"], "max_risk": [5]}, "from 0 to 1"),
        ({"asset": ["old"], "hours": [5]}, "none of the columns"),
    ],
)
def test_bad_terms_by_asset_are_refused(pumps, table, message):
    model, records = (
        gdm.load_model(pumps[0]),
        gdm.read_records(pumps[1], states=PUMPS["states"], step="month"),
    )
    with pytest.raises(gdm.InputError, match=message):
        gdm.work_list(model, records, repair_cost=1, failure_cost=1, assets=pd.DataFrame(table))
