"""Random assets and policies, and their cost on the flattened chain by plain loops."""

import itertools

import numpy as np

import jaxgdm as gdm
from tests.oracle import random_case

OUTCOMES = {"eye": ("ok", "worn"), "scan": ("ok", "worn", "alarm")}
ORDER = ["uninspected", "ok", "worn", "alarm"]
ACTIONS = ["patch", "renew"]
ON_OUTCOME = {
    "worn": {"patch": 0.6, "renew": 0.1},
    "alarm": "renew",
    "uninspected": {"patch": 0.05},
}
FUSION = {
    ("worn", "worn"): {"alarm": 0.5, "worn": 0.5},
    ("worn", "ok"): "ok",
    (None, "worn"): "alarm",
}


def random_asset(seed, horizon, D=4, rich=False, **options):
    case, random = random_case(seed, D=D, T=horizon, rich=rich), np.random.default_rng(seed)
    asset = gdm.Asset(
        case.model,
        inspections={
            name: gdm.Inspection(
                outcomes, random.dirichlet(np.ones(len(outcomes)), 3), cost=random.random()
            )
            for name, outcomes in OUTCOMES.items()
        },
        actions={
            name: gdm.Action(transition=effect, cost=5 * random.random())
            for name, effect in zip(ACTIONS, case.effects, strict=True)
        },
        state_costs=[-1, 2, 20],
        **options,
    )
    return case, asset


def as_chances(choice):
    return {choice: 1.0} if isinstance(choice, str) else choice or {}


def diagnoses(asset, state, due, fusion):
    """P(diagnosis), by listing every combination of outcomes."""
    found = dict.fromkeys(ORDER, 0.0)
    options = [
        [(None, 1 - due.get(name, 0))]
        + [
            (o, due.get(name, 0) * p)
            for o, p in zip(i.outcomes, np.asarray(i.probabilities)[state], strict=True)
        ]
        for name, i in asset.inspections.items()
    ]
    for combination in itertools.product(*options):
        outcomes, chances = zip(*combination, strict=True)
        worst = max((o or "uninspected" for o in outcomes), key=ORDER.index)
        for diagnosis, share in as_chances(fusion.get(outcomes, worst)).items():
            found[diagnosis] += np.prod(chances) * share
    return found


def action_chances(found, due):
    """P(none, patch, renew) given P(diagnosis)."""
    chances = np.zeros(3)
    for diagnosis, chance in found.items():
        for action, share in as_chances(ON_OUTCOME.get(diagnosis)).items():
            chances[1 + ACTIONS.index(action)] += chance * share
    chances[0] = 1 - chances.sum()
    for a, action in enumerate(ACTIONS, 1):
        chances = due.get(action, 0) * np.eye(3)[a] + (1 - due.get(action, 0)) * chances
    return chances


def dues(calendars, horizon):
    return [{name: row[t] for name, row in calendars.items()} for t in range(horizon)]


def by_loops(case, asset, calendars, horizon, fusion=None):
    """By slice: P(state), P(action), failures and cost."""
    due = dues(calendars, horizon)
    case.chances = np.array(
        [
            [action_chances(diagnoses(asset, k, now, fusion or {}), now) for k in range(3)]
            for now in due
        ]
    )
    beliefs = case.flattened(np.ones((horizon, 3)))
    states = beliefs.sum(2)
    taken = np.einsum("tk,tka->ta", states, case.chances)
    failures = [0] + [
        np.einsum("kd,kdae->", beliefs[t, :2], case.step(t)[:2, :, :, 2])
        for t in range(horizon - 1)
    ]
    cost = states @ np.asarray(asset.state_costs) + taken[:, 1:] @ [
        float(a.cost) for a in asset.actions.values()
    ]
    cost += [
        sum(now.get(name, 0) * float(i.cost) for name, i in asset.inspections.items())
        for now in due
    ]
    return states, taken, np.array(failures), cost


def periodic(periods, horizon):
    return {
        name: 1.0 * (np.arange(1, horizon + 1) % period == 0) for name, period in periods.items()
    }


def pump(scale=48.0):
    """The bundled pump, with its first law's scale free."""
    outcomes = ["ok", "worn", "alarm"]
    model = gdm.DurationModel(
        states=["sound", "worn", "cracked", "failed"],
        failed=["failed"],
        transition=[[0, 0.95, 0, 0.05], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 1]],
        max_sojourn=120,
        sojourn={
            "sound": gdm.Weibull(scale, 3),
            "worn": gdm.Weibull(14, 2.5),
            "cracked": gdm.Table([0.1, 0.2, 0.3, 0.25, 0.15]),
        },
    )
    vibration = [[0.93, 0.06, 0.01], [0.25, 0.7, 0.05], [0.05, 0.15, 0.8], [0, 0, 1]]
    overhaul = [[1, 0, 0, 0], [0.8, 0.2, 0, 0], [0.5, 0.4, 0.1, 0], [0, 0, 0, 1]]
    asset = gdm.Asset(
        model,
        inspections={
            "vibration": gdm.Inspection(outcomes, vibration, cost=30),
            "operator": gdm.Inspection(outcomes, np.eye(3)[[0, 0, 0, 2]]),
        },
        actions={
            "overhaul": gdm.Action(transition=overhaul, cost=300),
            "replace": gdm.Action(to="sound", cost=900),
        },
        state_costs=[0, 0, 10, 4000],
    )
    policy = gdm.Policy(
        periods={"vibration": 6, "operator": 1, "replace": 96},
        on_outcome={"worn": "overhaul", "alarm": "replace"},
    )
    return asset, policy
