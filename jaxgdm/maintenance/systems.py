"""Several components under one policy, in series, in parallel or k-out-of-n."""

import functools
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxgdm.errors import InputError
from jaxgdm.kernels.numerics import pad_axis
from jaxgdm.maintenance.asset import Asset
from jaxgdm.maintenance.decisions import Decisions
from jaxgdm.maintenance.joint import joint_course
from jaxgdm.maintenance.policy import Policy
from jaxgdm.maintenance.runs import sample_components
from jaxgdm.maintenance.subject import Ledger, Maintained
from jaxgdm.model import checks
from jaxgdm.model.checks import Numbers
from jaxgdm.model.fleet import fleet_shape, with_fields


class System(Maintained):
    """Components that age independently, and that work as one while enough of them do.

    A policy's names apply to every component that has them. Each component pays for its own states,
    inspections and actions. The system's states are ``working`` and ``failed``.

    Args:
        components: By name.
        need: How many must work: ``"all"`` for series, ``"any"`` for parallel, or k.
        copies: How many there are of a component, if more than one.
        coupling: With ``"each"``, a component acts on its own diagnosis, and the exact cost is
            cheap at any size. With ``"together"``, the worst diagnosis of all sets one action for
            all; the exact cost then takes the joint chain, so large systems need `simulate`.
        downtime_cost: For each slice in which the system is failed.
        setup_cost: For each slice with any action.
    """

    components: OrderedDict[str, Asset]
    downtime_cost: Float[Array, "*asset"]
    setup_cost: Float[Array, "*asset"]
    copies: tuple[int, ...] = eqx.field(static=True)
    need: int = eqx.field(static=True)
    coupling: str = eqx.field(static=True)

    def __init__(
        self,
        components: Mapping[str, Asset],
        *,
        need: int | Literal["all", "any"] = "all",
        copies: Mapping[str, int] | None = None,
        coupling: Literal["each", "together"] = "each",
        downtime_cost: Numbers = 0,
        setup_cost: Numbers = 0,
    ) -> None:
        self.components = checks.instances(components, Asset, "components")
        checks.count(len(self.components), "the number of components")
        for name in copies or ():
            checks.index_of(name, self.components, "component")
        self.copies = tuple(
            checks.count((copies or {}).get(name, 1), f"copies.{name}") for name in self.components
        )
        size = sum(self.copies)
        if isinstance(need, str):
            self.need = (size, 1)[checks.index_of(need, ["all", "any"], "need")]
        else:
            self.need = checks.count(need, "need")
        if self.need > size:
            raise InputError(f"need is {self.need}, but there are only {size} components")
        checks.index_of(coupling, ["each", "together"], "coupling")
        self.coupling = coupling
        self.downtime_cost = checks.finite(downtime_cost, "downtime_cost")
        self.setup_cost = checks.finite(setup_cost, "setup_cost")
        assets = self.components.values()
        both = {n for a in assets for n in a.inspections} & {n for a in assets for n in a.actions}
        if both:
            raise InputError(f"{both.pop()!r} names both an inspection and an action")
        fleet_shape(self)

    @property
    def states(self) -> tuple[str, ...]:
        """Working and failed."""
        return "working", "failed"

    @property
    def activities(self) -> tuple[str, ...]:
        """Those of all components."""
        return tuple(
            dict.fromkeys(n for asset in self.components.values() for n in asset.activities)
        )

    @property
    def _parts(self) -> int:
        return sum(self.copies)

    @property
    def _inspections(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(n for asset in self.components.values() for n in asset.inspections)
        )

    @property
    def _fused(self) -> tuple[str, ...]:
        return next(iter(self.components.values()))._fused

    @property
    def _chunk(self) -> int:
        if self.coupling == "together":
            return 8  # joint chains run in turn
        return min(asset._chunk for asset in self.components.values())

    @property
    def _takes_clocks(self) -> bool:
        return self.coupling == "each"

    def _prepared(self, periods: Mapping[str, Array], horizon: int) -> "System":
        own = ((name, asset._prepared(periods, horizon)) for name, asset in self.components.items())
        return with_fields(self, components=OrderedDict(own))

    def _check(self, policy: Policy) -> None:
        super()._check(policy)
        Decisions(policy, list(self.components.values()), 1)

    def _expected(self, policy: Policy, horizon: int) -> Ledger:
        assets = list(self.components.values())
        decisions = Decisions(policy, assets, horizon)
        if self.coupling == "together":
            course = joint_course(decisions, assets, self.copies, self.need)
            usages = [
                a._tally(decisions, *own, course.taken)
                for a, own in zip(assets, course.components, strict=True)
            ]
            down, failures, acted = course.down, course.failures, course.taken[..., 1:].sum(-1)
        else:
            usages, changes = zip(*(asset._usage(decisions) for asset in assets), strict=True)  # type: ignore[assignment]
            down, failures = _independent(changes, self.copies, self.need)
            idle = (
                (1 - sum(u.actions.values(), 0 * down)) ** n
                for u, n in zip(usages, self.copies, strict=True)
            )
            acted = 1 - functools.reduce(jnp.multiply, idle)
        ledgers = [
            asset._ledger(jax.tree.map(functools.partial(jnp.multiply, count), usage))
            for asset, usage, count in zip(assets, usages, self.copies, strict=True)
        ]
        return self._ledger(ledgers, down, failures, acted)

    def _sampled(
        self, key: Array, policy: Policy, horizon: int, shape: tuple[int, ...]
    ) -> tuple[Ledger, None]:
        assets, together = list(self.components.values()), self.coupling == "together"
        decisions = Decisions(policy, assets, horizon)
        drawn = sample_components(key, decisions, assets, self.copies, shape, together=together)
        ledgers = [asset._ledger(each.usage) for asset, each in zip(assets, drawn, strict=True)]
        failed = sum((ledger.unavailability for ledger in ledgers), jnp.zeros(()))
        down = (failed > self._parts - self.need).astype(failed.dtype)
        failures = down * (1 - pad_axis(down, -1, 1, -1, 1))
        actions = sum((n for each in drawn for n in each.usage.actions.values()), 0 * down)
        return self._ledger(ledgers, down, failures, jnp.sign(actions)), None

    def _ledger(self, parts: list[Ledger], down: Array, failures: Array, acted: Array) -> Ledger:
        """The components' accounts summed by name, and the system's own."""

        def merged(books: list[OrderedDict[str, Array]]) -> OrderedDict[str, Array]:
            names = dict.fromkeys(name for book in books for name in book)
            return OrderedDict(
                (n, sum((b[n] for b in books if n in b), jnp.zeros(()))) for n in names
            )

        costs, counts, utilities = (merged([part[i] for part in parts]) for i in range(3))  # type: ignore[misc]
        costs["downtime"] = self.downtime_cost[..., None] * down
        costs["setup"] = self.setup_cost[..., None] * acted
        counts["component failures"], counts["failures"] = counts["failures"], failures
        return Ledger(costs, counts, utilities, jnp.stack([1 - down, down], -1), down)


def _independent(changes: Sequence[Array], copies: Sequence[int], need: int) -> tuple[Array, Array]:
    """P(system failed) and P(it fails in this slice), for independent components.

    ``changes`` has each one's ``[..., slice, 2, 2]``: failed or not, before and in the slice. The
    law of the two counts is built up one component at a time, and stops counting at the threshold.
    """
    to_fail = sum(copies) - need + 1
    by_failed = to_fail <= need  # count whichever reaches its threshold sooner
    threshold = to_fail if by_failed else need
    shape = jnp.broadcast_shapes(*(change.shape[:-2] for change in changes))
    if math.prod(shape) * (threshold + 1) ** 2 > 2**27:
        raise InputError(
            f"{need} out of {sum(copies)} is too large for the exact cost: use simulate"
        )

    def one_more(counts: Array, axis: int) -> Array:
        full = pad_axis(lax.slice_in_dim(counts, threshold, None, axis=axis), axis, threshold, 0)
        return pad_axis(counts, axis, 1, -1) + full

    def add(change: Array, _: int, counts: Array) -> Array:
        before = one_more(counts, 0)
        same = counts * change[..., 0, 0] + before * change[..., 1, 0]
        return same + one_more(counts * change[..., 0, 1] + before * change[..., 1, 1], 1)

    counts = jnp.zeros((threshold + 1, threshold + 1, *shape), changes[0].dtype).at[0, 0].set(1)
    for change, count in zip(changes, copies, strict=True):
        counted = change if by_failed else change[..., ::-1, ::-1]
        counts = lax.fori_loop(0, count, functools.partial(add, counted), counts)
    if by_failed:
        return counts[:, -1].sum(0), counts[:-1, -1].sum(0)
    return counts[:, :-1].sum((0, 1)), counts[-1, :-1].sum(0)
