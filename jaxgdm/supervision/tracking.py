"""Following the faults through a history of alarms (Zaidi 2012, section 5.4.2).

Each component is a chain in which faulty stays faulty; only the alarms couple them. Beliefs are
kept as logs, so a hypothesis that a thousand alarms spoke against can still come back.
"""

import functools
import math
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgdm.errors import InputError
from jaxgdm.kernels.batching import (
    common_shape,
    flatten_assets,
    map_chunks,
    unflatten_assets,
    vmap_assets,
)
from jaxgdm.kernels.compiling import compiled
from jaxgdm.kernels.numerics import einsum, pad_axis
from jaxgdm.model import checks
from jaxgdm.model.checks import Numbers
from jaxgdm.model.structures import vote
from jaxgdm.supervision import network
from jaxgdm.supervision.diagnosis import FALSE_ALARM, MISSED, Group, marginals
from jaxgdm.supervision.network import NEVER, Arcs, log_states, safe_log
from jaxgdm.supervision.sweep import Sweep, plan_sweep

_ENUMERATED_SLICE, _LARGEST_SWEEP = 10, 2**19
_ROUNDS = 40
_SURE = -35.0  # the log below which a belief no longer changes what is said of the others


class Tracking(eqx.Module):
    """P(faulty) in each slice. Any groups come after the components, as further columns.

    Attributes:
        probabilities: Given the alarms up to the slice; 0 once those are impossible.
        before: Of the slice before, given those same alarms. The first row repeats the first slice.
        log_likelihood: Of the whole history, or -inf.
        approximate: True for the factored filter.
    """

    probabilities: Float[Array, "*plant slice component"]
    before: Float[Array, "*plant slice component"]
    log_likelihood: Float[Array, "*plant"]
    approximate: bool = eqx.field(static=True)


def track(
    signatures: Numbers,
    priors: Numbers,
    alarms: Numbers,
    *,
    hazards: Numbers = None,
    transition: Literal["hazard", "thesis"] = "hazard",
    method: Literal["exact", "factored"] = "exact",
    groups: Sequence[Group] = (),
    false_alarm: Numbers = FALSE_ALARM,
    missed: Numbers = MISSED,
) -> Tracking:
    """Filter the faults, and smooth them by one slice.

    Args:
        signatures: As for `diagnose`.
        priors: ``[..., component]``, P(faulty) in the first slice.
        alarms: ``[..., slice, residual]``.
        hazards: The chance that a healthy component has failed since the slice before:
            ``[..., slice, component]`` as from `fault_hazards`, or ``[component]`` for all slices.
        transition: With ``"thesis"``, that chance is the whole prior again in every slice. It gives
            Zaidi's figures, but beliefs then depend on how often the alarms are read.
        method: ``"exact"`` carries all 2^n sets of faults, for some 20 components. ``"factored"``
            carries one belief for each, and is **approximate**: it forgets that suspects explain one
            another away. Where even a slice is too entangled, it uses loopy belief propagation.
        groups: Whose probabilities are wanted too.
        false_alarm: As for `diagnose`.
        missed: Likewise.

    >>> print(track([[1, 1]], [0.01, 0.02], [[0], [1], [1]], hazards=0.01).probabilities[-1])
    [0.393 0.401]
    """
    matrix = network.checked_signatures(signatures)
    residuals, components = matrix.shape
    priors = checks.fractions(priors, "priors", [components])
    alarms = network.checked_alarms(alarms, [None, residuals])
    rates = network.checked_rates(false_alarm, missed, matrix)
    if checks.index_of(transition, ["hazard", "thesis"], "transition") == (hazards is not None):
        raise InputError('give either hazards, as from fault_hazards, or transition="thesis"')
    hazards = priors[..., None, :] if hazards is None else checks.fractions(hazards, "hazards")
    wanted = alarms.shape[-2], components
    if any(a not in (1, b) for a, b in zip(hazards.shape[::-1], wanted[::-1], strict=False)):
        raise InputError(f"hazards must broadcast to {list(wanted)}, not be {list(hazards.shape)}")
    for group in groups:
        group._check(components)
    plan: Sweep | str | None = "exact"
    if checks.index_of(method, ["exact", "factored"], "method"):
        plants = math.prod(common_shape(priors.shape[:-1], alarms.shape[:-2]))
        plan = _for_a_slice(matrix, plants * alarms.shape[-2])
    elif not network.enumerable(matrix):
        raise InputError(
            f"{components} components with {residuals} residuals are too many to enumerate:"
            ' use method="factored"'
        )
    return _track(plan, matrix, rates, priors, hazards, alarms, tuple(groups))


def _for_a_slice(matrix: Array, slices: int) -> Sweep | str | None:
    """How the factored filter weighs one slice: by enumeration, a sweep, or ``"loopy"``."""
    known, components = checks.known(matrix), matrix.shape[1]
    if components <= _ENUMERATED_SLICE or (components <= 16 and slices <= 256):
        return None
    plan = None if known is None else plan_sweep(known, slices)
    if plan is not None and plan.cells <= _LARGEST_SWEEP:
        return plan
    return None if components <= 16 else "loopy"


@compiled
def _track(
    plan: Sweep | str | None,
    matrix: Array,
    rates: Arcs,
    priors: Array,
    hazards: Array,
    alarms: Array,
    groups: tuple[Group, ...],
) -> Tracking:
    dtype = jnp.result_type(priors, hazards, *rates)
    slices, components = alarms.shape[-2], matrix.shape[1]
    later = (jnp.arange(slices) > 0)[:, None] & jnp.ones(components, bool)
    given = network.on_arcs(rates, matrix), priors, jnp.where(later, hazards, 0), alarms
    given = jax.tree.map(lambda x: x.astype(dtype), given)
    flat, fleet = flatten_assets(given, (Arcs(2, 2), 1, 2, 2))  # type: ignore[arg-type]
    if plan == "exact":
        some = functools.partial(vmap_assets, functools.partial(_exact, groups))
    else:
        some = functools.partial(_factored, plan, groups)
    cells = 2**components if plan is None or plan == "exact" else matrix.size
    chunk = 2**18 // max(cells, plan.cells // 16 if isinstance(plan, Sweep) else 0)
    now, before, logs = unflatten_assets(map_chunks(some, flat, max(1, chunk)), fleet)
    alive = jnp.cumsum(~network.possible(logs), -1) == 0
    return Tracking(
        jnp.where(alive[..., None], jnp.minimum(now, 1), 0),
        jnp.where(alive[..., None], jnp.minimum(before, 1), 0),
        jnp.where(alive[..., -1], logs.sum(-1), -jnp.inf),
        plan != "exact",
    )


def _each_component(logs: Array, moves: Array, *, backwards: bool = False) -> Array:
    """Apply each component's transition to its own axis of the sets, n 2^n terms in all."""

    def first_axis(logs: Array, move: Array) -> tuple[Array, None]:
        healthy, faulty = jnp.split(logs, 2)
        if backwards:
            pair = jnp.logaddexp(healthy + move[0], faulty + move[1]), faulty
        else:
            pair = healthy + move[0], jnp.logaddexp(healthy + move[1], faulty)
        return jnp.stack(pair, -1).ravel(), None  # which brings the next component first

    return lax.scan(first_axis, logs, moves)[0]


def _exact(groups: tuple[Group, ...], plant: tuple[Arcs, Array, Array, Array]) -> tuple[Array, ...]:
    arcs, priors, hazards, alarms = plant
    table, sets = network.emission_table(arcs), network.fault_sets(len(priors))
    events = [group._holds(sets[:, np.array(group.members)].sum(-1)) for group in groups]
    in_groups = jnp.asarray(events, priors.dtype).reshape(len(groups), len(sets))

    def faulty(weights: Array) -> Array:
        return jnp.concatenate(
            [network.by_component(weights)[:, 1], einsum("gs,s->g", in_groups, weights)]
        )

    def step(belief: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        moves, seen = log_states(given[0]), network.emission(table, given[1])
        joint = _each_component(belief, moves) + seen
        now, total = network.normalised(joint)
        before, _ = network.normalised(belief + _each_component(seen, moves, backwards=True))
        return jnp.maximum(joint - total, NEVER), (faulty(now), faulty(before), total)

    start = network.over_sets(log_states(priors))
    return lax.scan(jax.checkpoint(step), start, (hazards, alarms))[1]


def _factored(
    plan: Sweep | str | None, groups: tuple[Group, ...], given: tuple[Arcs, Array, Array, Array]
) -> tuple[Array, Array, Array]:
    arcs, priors, hazards, alarms = given
    plants = max(len(leaf) for leaf in jax.tree.leaves(given))

    def step(belief: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        moves = log_states(given[0])
        failed = jnp.logaddexp(belief[..., 0] + moves[..., 1], belief[..., 1])
        ahead = jnp.stack([belief[..., 0] + moves[..., 0], failed], -1)
        # What the alarms say of a component does not depend on its own prior, so that can be tempered.
        tempered = jnp.where(network.possible(ahead), jnp.maximum(ahead, _SURE), NEVER)
        if isinstance(plan, str):
            said, total = vmap_assets(lambda one: _loopy(*one), (arcs, tempered, given[1]))
        else:
            both, total = marginals(plan, arcs, tempered, given[1])
            said = jnp.where(both > 0, safe_log(both) - tempered, NEVER)
        joint = jnp.maximum(ahead + said, NEVER)
        scale = jax.nn.logsumexp(joint, -1, keepdims=True)
        before = jnp.minimum(belief[..., 1] + said[..., 1] - scale[..., 0], 0)
        return joint - scale, (jnp.exp(joint - scale)[..., 1], jnp.exp(before), total)

    start = jnp.broadcast_to(log_states(priors), (plants, priors.shape[1], 2))
    by_slice = lax.scan(step, start, (hazards.swapaxes(0, 1), alarms.swapaxes(0, 1)))[1]
    now, before, logs = (each.swapaxes(0, 1) for each in by_slice)
    return _with_groups(now, groups), _with_groups(before, groups), logs


def _with_groups(faulty: Array, groups: tuple[Group, ...]) -> Array:
    """Further columns, as if the components were independent."""

    def at_least(count: int, group: Group) -> Array:
        laws = [jnp.stack([faulty[..., i], 1 - faulty[..., i]], -1) for i in group.members]
        return vote(laws, [1] * len(laws), count)[..., :1] if count <= len(laws) else jnp.zeros(())

    def chance(group: Group) -> Array:
        least = at_least(len(group.members) if group.rule == "all" else 1, group)
        return least - at_least(2, group) if group.rule == "one" else least

    return jnp.concatenate([faulty, *map(chance, groups)], -1)


def _loopy(arcs: Arcs, log_priors: Array, alarms: Array) -> tuple[Array, Array]:
    """What the alarms say of each component's states, and Bethe's estimate of their log-probability."""
    quiet, seen = jnp.maximum(arcs.log_quiet(), 2 * _SURE), alarms[:, None, None]
    firing = jnp.stack([arcs.false_alarm, 1 - arcs.missed], -1)

    def told(messages: Array) -> tuple[Array, Array]:
        others = jax.nn.softmax(log_priors + messages.sum(0) - messages)
        silent = jnp.maximum(network.log_complement((others * firing).sum(-1)), 2 * _SURE)
        # Sums from either end leave a term out without subtracting it.
        rest = pad_axis(jnp.cumsum(silent, 1), 1, 1, -1)
        rest += pad_axis(lax.cumsum(silent, 1, reverse=True), 1, -1, 1)
        logs = rest[..., None] + quiet
        fired = jnp.maximum(safe_log(-jnp.expm1(logs)), 2 * _SURE)
        return jnp.where(seen == 1, fired, jnp.where(seen == 0, logs, 0)), others

    def damped(_: int, messages: Array) -> Array:
        new = told(messages)[0]
        return (messages + new - new.max(-1, keepdims=True)) / 2

    messages = lax.fori_loop(0, _ROUNDS, damped, jnp.zeros_like(quiet))
    new, others = told(messages)
    factors = safe_log((others * jnp.exp(new)).sum(-1))[:, 0].sum()
    edges = safe_log((others * jnp.exp(messages)).sum(-1)).sum()
    nodes = jax.nn.logsumexp(log_priors + messages.sum(0), -1).sum()
    return messages.sum(0), factors + nodes - edges
