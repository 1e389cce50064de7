"""A coupon's bar and weld as general assets, for the joint chain and for sampling."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgdm.errors import TruncationWarning
from jaxgdm.maintenance.asset import Asset
from jaxgdm.maintenance.utilities import Utility
from jaxgdm.model.actions import Action
from jaxgdm.model.duration import DurationModel
from jaxgdm.model.inspections import Inspection
from jaxgdm.model.laws import Law
from jaxgdm.rail.coupon import STATES, Signalling, Ultrasound, by_state

if TYPE_CHECKING:
    from jaxgdm.rail.stretch import Stretch

_OUTCOMES = ("nothing", "unconfirmed", "confirmed")


def component_model(
    laws: Mapping[str, Law],
    part: str,
    max_sojourn: int,
    age: Array | None = None,
    present: Array | None = None,
) -> DurationModel:
    """The bar's or the weld's model. With the chance of being ``present``, it has a state absent."""
    states = STATES if present is None else ("absent", *STATES)
    transition = np.eye(len(states), k=1)
    transition[-1, -1] = 1
    if present is not None:
        transition[0] = np.eye(len(states))[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TruncationWarning)  # the stretch has warned already
        return DurationModel(
            states=states,
            failed=STATES[-1:],
            initial=None if present is None else _new_weld(present),
            transition=transition,
            sojourn={"sound": laws[part], "minor": laws["minor"], "critical": laws["critical"]},
            max_sojourn=max_sojourn,
            age=age,
        )


def _new_weld(present: Array) -> Array:
    return by_state(1 - present, present, 0, 0, 0)


def _inspection(means: Ultrasound | Signalling, rows: list[int], cost: Array | float) -> Inspection:
    unconfirmed, confirmed = by_state(means.false_alarm, 0, 0, 0), means._confirms
    table = by_state(1 - unconfirmed - confirmed, unconfirmed, confirmed)
    return Inspection(_OUTCOMES, table[..., rows, :], cost=cost)


def components(stretch: "Stretch") -> dict[str, Asset]:
    """The bar carries the costs that arise once for the coupon."""
    metres, prices = stretch.coupon_length, stretch.costs
    means: dict[str, Ultrasound | Signalling] = {
        "ultrasound": stretch.ultrasound,
        "signalling": stretch.signalling,
    }
    run_costs = {
        "ultrasound": metres * stretch.ultrasound.cost_per_metre,
        "signalling": stretch.signalling.cost_per_coupon,
    }
    alarms = {
        name: dict.fromkeys(_OUTCOMES[1:], each.confirmation_cost) for name, each in means.items()
    }
    confirmations = {"confirmations": Utility(outcomes=alarms)}
    bar = Asset(
        component_model(stretch.sojourn, "bar", stretch.max_sojourn, stretch.age),
        inspections={
            name: _inspection(each, [0, 1, 2, 3], run_costs[name]) for name, each in means.items()
        },
        actions={
            "repair": Action(to="sound", cost=metres * prices.repair_per_metre),
            "renewal": Action(to="sound", cost=metres * prices.renewal_per_metre),
        },
        costs=confirmations,
    )
    retained = stretch.weld_retention
    after_repair = _new_weld(by_state(1, retained, retained, retained, retained))
    after_renewal = jnp.stack([_new_weld(stretch.initial_weld_share)] * 5, -2)
    weld = Asset(
        component_model(
            stretch.sojourn, "weld", stretch.max_sojourn, stretch.weld_age, stretch.weld_share
        ),
        inspections={name: _inspection(each, [0, 0, 1, 2, 3], 0) for name, each in means.items()},
        actions={
            "repair": Action(transition=after_repair),
            "renewal": Action(transition=after_renewal),
        },
        costs=confirmations,
    )
    return {"bar": bar, "weld": weld}
