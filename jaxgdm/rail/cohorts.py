"""The exact course of a coupon, by renewal cohorts.

Every action makes bar and weld new, and each is inspected on its own. Given the month of the last
action and no confirmed defect since, they are therefore independent. So each is run alone, losing
mass as defects are confirmed; their products give what becomes of a *cohort*, the coupons made new
in one month; and a renewal equation gives the size of every cohort. The work is a sum over the
components, where the joint chain's is a product.

Under an ultrasound period p, cohorts p months apart fare alike, so p *phases* serve them all. Any
other calendar has as many phases as months. Arrays here have one asset axis, of length 1 if shared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxgdm.kernels.forward import Chain, History, forward
from jaxgdm.kernels.numerics import pad_axis
from jaxgdm.rail.coupon import CouponCourse, Signalling, Ultrasound, by_state

_LANES = 256
_USUAL_PHASES = 12


def phases_for(periods: np.ndarray, months: int) -> int:
    """A bound on the phases that usual periods share, so that they share a compiled program."""
    return min(months, max(_USUAL_PHASES, int(periods[periods <= months].max(initial=1))))


class _Fate(NamedTuple):
    """Per unit of a cohort's size, how much of it does each thing some months after it began."""

    states: tuple[Array, ...]
    stays_broken: Array
    weld: Array
    ultrasound_alarms: Array
    signalling_alarms: Array
    repaired: Array


class Fates(NamedTuple):
    """``[2, month, asset]`` for today's coupons and ``[phase, 2, age, asset]`` for later cohorts.

    The axis of length 2 is with a weld and without. A later cohort is filed under the phase of the
    month in which it has that age, so one row holds all cohorts of a month.
    """

    first: _Fate
    later: _Fate
    period: Array


def fates(
    today: Array,
    new: Chain,
    ultrasound: Ultrasound,
    signalling: Signalling,
    runs: Array,
    period: Array,
    phases: int,
) -> Fates:
    """Run bar and weld for today's coupons and for each phase.

    Args:
        today: The beliefs ``[2, asset, state, cell]`` of bar and weld in month 1.
        new: Their chains from new, with the same two leading axes.
        ultrasound: The vehicle.
        signalling: The track circuit.
        runs: ``[asset, 2 * months]``, the ultrasound's calendar.
        period: After how many months that repeats. It may be traced.
        phases: At least that many.
    """
    months = runs.shape[-1] // 2
    assets = max(
        len(x)
        for x in jax.tree.leaves((today[0], *(x[0] for x in new[:3]), ultrasound, signalling, runs))
    )

    def some_slots(slots: Array) -> Array:
        """Slot 0 is today's coupons, and the others are the phases."""
        due = jnp.moveaxis(runs[:, jnp.maximum(slots - 1, 0)[:, None] + jnp.arange(months)], 1, 0)
        confirmed = due[..., None] * ultrasound._confirms[:, None] + signalling._confirms[:, None]
        start = jnp.where((slots == 0)[:, None, None, None, None], today, new.start)
        history = History(idle=1 - confirmed[:, None])
        masses = forward(
            new._replace(start=start), history, months, emit=lambda step: step.mass
        ).emitted
        masses = jnp.broadcast_to(masses, (len(slots), 2, assets, months, 4))
        due = jnp.broadcast_to(due, (len(slots), assets, months))
        return jnp.concatenate([masses[:, 0], masses[:, 1], due[..., None]], -1).transpose(
            3, 0, 2, 1
        )

    # Slots run in groups that fill the kernel, but in enough groups to skip those past the period.
    group = max(1, min(-(-(1 + phases) // 4), _LANES // (2 * assets)))
    slots = jnp.minimum(jnp.arange(-(-(1 + phases) // group) * group), phases).reshape(-1, group)
    nothing = jnp.zeros((9, group, months, assets), jnp.result_type(today, runs))

    def if_needed(slots: Array) -> Array:
        return lax.cond(
            slots[0] <= period, lambda: some_slots(slots).astype(nothing.dtype), lambda: nothing
        )

    tables = jnp.moveaxis(lax.map(if_needed, slots), 0, 1).reshape(9, -1, months, assets)
    age = jnp.arange(months)
    by_month = tables[:, 1 + (jnp.arange(phases)[:, None] - age) % period, age]
    first, later = (_fate(x, ultrasound, signalling) for x in (tables[:, 0], by_month))
    return Fates(first, later, period)


def _fate(table: Array, ultrasound: Ultrasound, signalling: Signalling) -> _Fate:
    """From the masses of the bar's and the weld's states, and whether the ultrasound runs."""
    bar, due = [row[..., None, :, :] for row in table[:4]], table[8][..., None, :, :]
    # An absent weld is a sound one that never ages.
    weld = [jnp.stack([row, jnp.full_like(row, k == 0)], -3) for k, row in enumerate(table[4:8])]
    seen_by_vehicle, seen_by_circuit = (
        jnp.unstack(ultrasound._confirms, axis=-1),
        jnp.unstack(signalling._confirms, axis=-1),
    )
    confirms = [due * u + s for u, s in zip(seen_by_vehicle, seen_by_circuit, strict=True)]

    def total(masses: list[Array], chances: PyTree = (1, 1, 1, 1)) -> Array:
        return sum((m * c for m, c in zip(masses, chances, strict=False)), jnp.zeros(()))

    def alarms(false_alarm: Array, chances: PyTree) -> Array:
        chances = [false_alarm, *chances[1:]]
        return total(bar, chances) * total(weld) + total(bar) * total(weld, chances)

    missed = [1 - chance for chance in confirms]
    bar_left, weld_left = (
        [m * c for m, c in zip(part, missed, strict=True)] for part in (bar, weld)
    )
    return _Fate(
        states=tuple(bar[k] * total(weld[: k + 1]) + total(bar[:k]) * weld[k] for k in range(4)),
        stays_broken=bar_left[3] * total(weld_left) + total(bar_left[:3]) * weld_left[3],
        weld=total(bar) * total(weld) * jnp.array([1, 0], table.dtype)[:, None, None],
        ultrasound_alarms=due * alarms(ultrasound.false_alarm, seen_by_vehicle),
        signalling_alarms=alarms(signalling.false_alarm, seen_by_circuit),
        repaired=total(bar, confirms) * total(weld) + total(bar_left) * total(weld, confirms),
    )


def course(
    fates: Fates, renewals: Array, welded_today: Array, welded_new: Array, retention: Array
) -> CouponCourse:
    """Solve the renewal equation. ``renewals`` is ``[asset, month]``; results are too."""
    months = renewals.shape[-1]
    assets = max(
        fates.first.repaired.shape[-1], *map(len, (renewals, welded_today, welded_new, retention))
    )

    def month(sizes: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], PyTree]:
        first, later = sizes

        def now(of_first: Array, of_later: Array) -> Array:
            row = lax.dynamic_index_in_dim(of_later, time % fates.period, keepdims=False)
            return first * of_first[:, time] + (later * row).sum(1)

        def overall(of_first: Array, of_later: Array) -> Array:
            both = now(of_first, of_later)
            return both[0] + both[1]

        renewed = renewals[:, time]
        had_weld, had_none = now(fates.first.repaired, fates.later.repaired) * (1 - renewed)
        welded = retention * had_weld + had_none + renewed * welded_new
        bare = (1 - retention) * had_weld + renewed * (1 - welded_new)
        older = jnp.concatenate(
            [jnp.stack([welded, bare])[:, None], later[:, :-1] * (1 - renewed)], 1
        )
        seen = jax.tree.map(overall, fates.first, fates.later)
        seen = seen._replace(
            repaired=had_weld + had_none, stays_broken=seen.stays_broken * (1 - renewed)
        )
        return (first * (1 - renewed), older), seen

    dtype = jnp.result_type(fates.first.repaired, renewals, welded_today, welded_new, retention)
    first = jnp.broadcast_to(by_state(welded_today, 1 - welded_today).T, (2, assets)).astype(dtype)
    seen = lax.scan(month, (first, jnp.zeros((2, months, assets), dtype)), jnp.arange(months))[1]
    seen = jax.tree.map(jnp.transpose, seen)
    breaking = seen.states[3] - pad_axis(seen.stays_broken, 1, 1, -1)
    return CouponCourse(
        seen.states,
        breaking,
        seen.weld,
        seen.ultrasound_alarms,
        seen.signalling_alarms,
        seen.repaired,
    )
