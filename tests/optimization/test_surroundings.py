"""Fleets, frontiers, worth and sensitivities, against the whole grid."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgdm as gdm
from jaxgdm.optimization.grid import Grid

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")

PERIODS = {"eye": range(1, 13), "renew": range(2, 25)}
POINTS = np.array(list(itertools.product(*([*each, np.inf] for each in PERIODS.values()))))
POLICY = gdm.Policy(periods={"eye": 3, "renew": None}, on_outcome={"worn": "renew"})


def asset(scale=9.0, detection=0.8, price=1.0):
    model = gdm.DurationModel(
        states=["good", "worn", "failed"],
        failed="failed",
        transition=[[0, 1, 0], [0, 0.7, 0.3], [0, 0, 1]],
        sojourn={"good": gdm.Weibull(scale, 3)},
        max_sojourn=15,
    )
    readings = [[0.95, 0.05], [1 - detection, detection], [0, 1]]
    return gdm.Asset(
        model,
        inspections={"eye": gdm.Inspection(["ok", "worn"], readings, cost=price)},
        actions={"renew": gdm.Action(to="good", cost=20)},
        state_costs=[0, 0, 12],
    )


def everything(subject, points=POINTS):
    periods = dict(zip(PERIODS, np.moveaxis(points, -1, 0), strict=True))
    return gdm.evaluate(subject, POLICY.replace(periods=periods), horizon=40).measures


@pytest.mark.filterwarnings("ignore::jaxgdm.TruncationWarning")
class TestAgainstTheGrid:
    def test_a_fleet_shares_its_findings(self):
        random = np.random.default_rng(0)
        fleet = asset(random.uniform(3, 9, 400), price=random.lognormal(0, 1, 400))
        best = gdm.optimize(fleet, POLICY, horizon=40, periods=PERIODS, method="shared")
        least = everything(fleet, POINTS[:, None])["mean_cost"].min(0)
        assert np.mean(best.mean_cost < 1.005 * least) > 0.97
        assert best.evaluations < len(POINTS) / 4
        assert len(np.unique(best.policy.periods["renew"])) > 2  # so one policy would not do

    @pytest.mark.parametrize("small", [True, False])
    def test_the_frontier_and_the_worth(self, small, monkeypatch):
        monkeypatch.setattr(Grid, "is_small", lambda _: small)
        monkeypatch.setattr("jaxgdm.optimization.tradeoffs._SAMPLED_BATCHES", 1)
        measures = everything(asset(price=0.2))
        cost, risk = np.asarray(measures["mean_cost"]), np.asarray(measures["failures"])
        beaten = (cost[:, None] > cost + 1e-9) & (risk[:, None] > risk - 1e-9)
        terms = {"horizon": 40, "periods": PERIODS}
        front = gdm.frontier(asset(price=0.2), POLICY, **terms)
        assert len(front.values) > 3
        assert_allclose(front.mean_cost, np.unique(cost[~beaten.any(1)].round(9)), atol=1e-8)
        blind = cost[POINTS[:, 0] == np.inf].min() - cost.min()
        assert blind > 0
        assert_allclose(gdm.inspection_worth(asset(price=0.2), POLICY, **terms)["eye"], blind)

    def test_sensitivities_equal_assets_built_anew(self):
        found = gdm.sensitivities(asset(), POLICY, horizon=40, change=0.3)
        moved = {
            "good scale": (asset(scale=6.3), asset(scale=11.7)),
            "eye detection when worn": (asset(detection=0.56), asset(detection=1.0)),
            "eye cost": (asset(price=0.7), asset(price=1.3)),
        }
        for name, pair in moved.items():
            row = found.names.index(name)
            costs = [gdm.evaluate(each, POLICY, horizon=40).mean_cost for each in pair]
            assert_allclose([found.lowered[row], found.raised[row]], costs, rtol=1e-12)
        others = [
            "good shape",
            "worn chance of leaving",
            "eye false alarms",
            "renew cost",
            "failed cost",
        ]
        assert sorted(found.names) == sorted([*moved, *others])
        assert (
            np.diff(abs(found.raised - found.base) + abs(found.lowered - found.base)) <= 0
        ).all()


def ageing(law):
    return gdm.DurationModel(
        states=["ok", "bad"], transition=[[0, 1], [0, 1]], sojourn={"ok": law}, max_sojourn=8
    )


def two_modes(factor):
    laws = {"fast": gdm.Weibull(3 * factor, 2), "slow": gdm.Weibull(6, 2)}
    return gdm.ModeModel({name: ageing(law) for name, law in laws.items()})


@pytest.mark.filterwarnings("ignore::jaxgdm.TruncationWarning")
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("ok hazard", lambda f: ageing(gdm.Smooth([1, 5], [0.1 * f, 0.4 * f]))),
        ("ok hazard", lambda f: ageing(gdm.Table([1 - 0.8**f, 0.8**f - 0.5**f, 0.5**f]))),
        ("ok scale", lambda f: ageing(gdm.Proportional(2, gdm.Weibull(6 * f, 2)))),
        ("fast ok scale", two_modes),
    ],
)
def test_sensitivities_reach_into_every_kind_of_law(name, model):
    def subject(factor):
        renew = gdm.Action(to="ok", cost=5)
        return gdm.Asset(model(factor), actions={"renew": renew}, state_costs=[0, 20])

    policy = gdm.Policy(periods={"renew": 6})
    found = gdm.sensitivities(subject(1.0), policy, horizon=14)
    row = found.names.index(name)
    costs = [gdm.evaluate(subject(f), policy, horizon=14).mean_cost for f in (0.9, 1.1)]
    assert_allclose([found.lowered[row], found.raised[row]], costs, rtol=1e-12)
