"""Choosing one option for each line and each segment, at least cost under shared limits.

With a price (a Lagrange multiplier) on each limit, the choice falls apart by line and segment, and
the priced optimum is a lower bound on the true one. Column generation finds the best prices. Lines
are few and large, so their options are branched on; given those, a small integer program settles
the segments whose choice is close.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

# Passing a limit by its own size counts like this many times the cost, so it is the last resort.
_LAST_RESORT = 1e4
_CLOSE_ENOUGH = 1e-4
_MOST_NODES = 60
_MOST_BINARIES = 400
_MOST_SETTLED = 8000  # binaries in all, which bounds the time without making it depend on a clock
# Keeps rounding and the solvers' tolerances from passing a limit.
_MARGIN = 2e-6


class Choice(NamedTuple):
    """Each line's option and each segment's, with the scaled cost and uses that they come to."""

    line: np.ndarray
    segment: np.ndarray
    cost: float
    uses: np.ndarray

    @property
    def value(self) -> float:
        """The cost, with the penalty for any limit that is passed."""
        return self.cost + _LAST_RESORT * np.maximum(self.uses - 1, 0).sum()


class Allocation(NamedTuple):
    """The best choice found, a cost that no choice within the limits beats, and the limits' prices."""

    choice: Choice
    lower_bound: float
    prices: np.ndarray


class _Dual(NamedTuple):
    bound: float
    prices: np.ndarray
    columns: list[Choice]
    weights: np.ndarray


class Problem:
    """``costs`` is ``[segment, line option, segment option]``; ``uses`` has one more axis, of limits."""

    def __init__(
        self, costs: np.ndarray, uses: np.ndarray, limits: np.ndarray, line: np.ndarray
    ) -> None:
        self.cost_scale = costs.min((1, 2)).sum() or 1.0
        self.use_scales = np.where(limits > 0, limits, 1)
        self._costs, self._uses, self._line = costs, uses, line
        self._offsets = np.where(limits > 0, 0, 1 - limits)  # so that every scaled limit is 1
        self._segments = np.arange(len(line))
        self._by_line = sparse.csr_array((np.ones(len(line)), (line, self._segments)))
        self.everything = np.ones((line.max() + 1, costs.shape[1]), bool)

    def choice(self, line: np.ndarray, segment: np.ndarray) -> Choice:
        """What these options come to."""
        at = self._segments, line[self._line], segment
        uses = self._uses[at].sum(0) / self.use_scales + self._offsets
        return Choice(line, segment, self._costs[at].sum() / self.cost_scale, uses)

    def cheapest(self, prices: np.ndarray, allowed: np.ndarray) -> Choice:
        """The best choice when the limits are priced and not enforced."""
        weights = prices * self.cost_scale / self.use_scales
        priced = self._costs + (self._uses.reshape(self._costs.size, -1) @ weights).reshape(
            self._costs.shape
        )
        line = _last_least(np.where(allowed, self._by_line @ priced.min(2), np.inf))
        return self.choice(line, _last_least(priced[self._segments, line[self._line]]))

    def _dual(self, allowed: np.ndarray, prices: np.ndarray, known: list[Choice]) -> _Dual:
        """The best mixture of choices that meets the limits, and the prices that prove it best."""
        columns = [c for c in known if allowed[np.arange(len(allowed)), c.line].all()]
        limits, bound, best_prices = len(prices), -np.inf, prices
        for _ in range(100 + 30 * limits):
            columns.append(new := self.cheapest(prices, allowed))
            if (value := new.cost + prices @ (new.uses - 1)) > bound:
                bound, best_prices = value, prices
            mixture = optimize.linprog(
                np.r_[[c.cost for c in columns], np.full(limits, _LAST_RESORT)],
                A_ub=np.c_[np.array([c.uses for c in columns]).T, -np.eye(limits)],
                b_ub=np.ones(limits),
                A_eq=np.r_[np.ones(len(columns)), np.zeros(limits)][None],
                b_eq=[1],
            )
            prices = np.maximum(-mixture.ineqlin.marginals, 0)
            if mixture.fun - bound <= 1e-7 * abs(mixture.fun):
                break
        used = np.flatnonzero(mixture.x[: len(columns)] > 1e-9)
        return _Dual(bound, best_prices, [columns[i] for i in used], mixture.x[used])

    def _settle(self, dual: _Dual) -> tuple[Choice, float]:
        """The best options of the segments, given the lines'; and a bound for those lines."""
        line, base = dual.columns[0].line, dual.columns[dual.weights.argmax()]
        at = self._segments, line[self._line]
        costs, uses = self._costs[at] / self.cost_scale, self._uses[at] / self.use_scales
        priced = costs + uses @ dual.prices
        regret = priced - priced.min(1, keepdims=True)
        for column in dual.columns:
            regret[self._segments, column.segment] = -1
        regret[self._segments, base.segment] = np.inf
        closest = np.argsort(regret, axis=None)[: min(_MOST_BINARIES, regret.size - len(regret))]
        segment, option = np.unravel_index(closest, regret.shape)
        extra_cost, extra_uses = (
            x[segment, option] - x[segment, base.segment[segment]] for x in (costs, uses)
        )
        changes, limits = len(segment), len(dual.prices)
        if not changes:
            return base, base.value
        owner = np.unique(segment, return_inverse=True)[1]
        one_each = sparse.csr_array(
            (np.ones(changes), (owner, np.arange(changes))), (owner.max() + 1, changes + limits)
        )
        size = 1e4  # brings single segments' figures above the solver's tolerances
        room = size * (1 - _MARGIN - base.uses)
        solved = optimize.milp(
            np.r_[size * extra_cost, np.full(limits, _LAST_RESORT)],
            integrality=np.r_[np.ones(changes), np.zeros(limits)],
            bounds=optimize.Bounds(0, np.r_[np.ones(changes), np.full(limits, np.inf)]),
            constraints=[
                optimize.LinearConstraint(one_each, ub=1),
                optimize.LinearConstraint(np.c_[size * extra_uses.T, -np.eye(limits)], ub=room),
            ],
            # The solver's gap is relative to the change in cost, which is about a hundredth of it.
            options={"node_limit": 50, "mip_rel_gap": 0.01},
        )
        if solved.x is None:
            return base, dual.bound
        chosen, taken = base.segment.copy(), solved.x[:changes] > 0.5
        chosen[segment[taken]] = option[taken]
        bound = dual.bound
        if changes == regret.size - len(regret):  # nothing was left out, so its bound holds
            bound = max(
                bound, base.cost + solved.mip_dual_bound / size - _MARGIN * dual.prices.sum()
            )
        return self.choice(line, chosen), bound

    def solve(self) -> Allocation:
        """Branch on the lines' options, the most promising first."""
        prices = np.zeros(len(self.use_scales))
        best = self.cheapest(prices, self.everything)
        if (best.uses <= 1).all():
            return Allocation(best, best.cost * self.cost_scale, prices)
        root = self._dual(self.everything, prices, [])
        order = itertools.count()
        open_nodes, closed = [(root.bound, next(order), self.everything, root)], [np.inf]
        settled: dict[bytes, float] = {}
        to_settle = _MOST_SETTLED // min(_MOST_BINARIES, self._costs[:, 0].size)
        for _ in range(_MOST_NODES):
            if not open_nodes or open_nodes[0][0] >= best.value * (1 - _CLOSE_ENOUGH):
                break
            _, _, allowed, dual = heapq.heappop(open_nodes)
            for column in dual.columns:
                if column.line.tobytes() not in settled:
                    fixed = self._dual(
                        np.eye(allowed.shape[1], dtype=bool)[column.line], dual.prices, dual.columns
                    )
                    found, bound = best, fixed.bound
                    if to_settle and bound < best.value * (1 - _CLOSE_ENOUGH):
                        found, bound = self._settle(fixed)
                        to_settle -= 1
                    settled[column.line.tobytes()] = bound
                    best = min(best, found, *fixed.columns, key=lambda choice: choice.value)
            if (allowed.sum(1) == 1).all():
                closed.append(settled[dual.columns[0].line.tobytes()])
                continue
            for part in _split(allowed, dual):
                child = self._dual(part, dual.prices, dual.columns)
                heapq.heappush(open_nodes, (max(child.bound, dual.bound), next(order), part, child))
        bound = min(best.value, *closed, *(node[0] for node in open_nodes))
        return Allocation(
            best, bound * self.cost_scale, root.prices * self.cost_scale / self.use_scales
        )


def _last_least(values: np.ndarray) -> np.ndarray:
    """Of equal options the last, which is the longest period."""
    return values.shape[-1] - 1 - values[..., ::-1].argmin(-1)


def _split(allowed: np.ndarray, dual: _Dual) -> list[np.ndarray]:
    """Part the options of the line on which the mixture is most divided."""
    options = np.array([column.line for column in dual.columns])
    leading = options[dual.weights.argmax()]
    dissent = dual.weights @ (options != leading)
    line = np.argmax(np.where(allowed.sum(1) > 1, dissent, -1))
    index = np.arange(allowed.shape[1])
    side = index <= options[:, line].min() if dissent[line] else index == leading[line]
    parts = [allowed.copy(), allowed.copy()]
    parts[0][line] &= side
    parts[1][line] &= ~side
    return parts
