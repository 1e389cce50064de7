"""Slow, plain NumPy references that share no code with the library."""

import itertools
from dataclasses import dataclass

import numpy as np

import jaxgdm as gdm


@dataclass
class Case:
    """A random model with contexts, laws by previous state and actions, as bare arrays."""

    initial: np.ndarray  # [Z, K]
    first: np.ndarray  # [Z, K, D]
    transition: np.ndarray  # [Z, K, K]
    sojourn: np.ndarray  # [Z, K, K, D]
    weights: np.ndarray  # [T, Z]
    effects: np.ndarray  # [A, K, K]
    chances: np.ndarray  # [T, K, 1 + A]
    likelihoods: np.ndarray  # [T, K]
    rich: bool

    @property
    def names(self):
        return tuple(f"s{k}" for k in range(self.initial.shape[1]))

    def context(self, z):
        laws = {"sojourn_after": self.sojourn[z]} if self.rich else {}
        return gdm.DurationModel(
            states=self.names,
            failed=self.names[-1:],
            initial=self.initial[z],
            transition=self.transition[z],
            sojourn=self.sojourn[z, 0],
            first_sojourn=self.first[z],
            **laws,
        )

    @property
    def model(self):
        if not self.rich:
            return self.context(0)
        models = {f"z{z}": self.context(z) for z in range(len(self.initial))}
        return gdm.ContextModel.drawn(models, self.weights)

    @property
    def actions(self):
        return gdm.Interventions(["a", "b"], self.effects, self.chances) if self.rich else None

    def start(self):
        return np.einsum("z,zk,zkd->kd", self.weights[0], self.initial, self.first)

    def step(self, t):
        """P(action, next state, next cell | state, cell) from slice t, by the defining table."""
        _, K, D = self.first.shape
        weights = self.weights[min(t + 1, len(self.weights) - 1)]
        matrix = np.zeros((K, D, self.chances.shape[-1], K, D))
        for k, d, a in np.ndindex(matrix.shape[:3]):
            if a == 0 and d > 0:
                matrix[k, d, a, k, d - 1] = 1
            else:
                for z, weight in enumerate(weights):
                    row = self.transition[z, k] if a == 0 else self.effects[a - 1, k]
                    matrix[k, d, a] += weight * row[:, None] * self.sojourn[z, k]
            matrix[k, d, a] *= self.chances[t, k, a] if t < len(self.chances) else a == 0
        return matrix

    def flattened(self, likelihoods):
        """The unnormalised forward masses [T, K, D] of the chain on (state, cell)."""
        beliefs = [self.start() * likelihoods[0][:, None]]
        for t, seen in enumerate(likelihoods[1:]):
            beliefs.append(np.einsum("kd,kdaje->je", beliefs[-1], self.step(t)) * seen[:, None])
        return np.array(beliefs)

    def paths(self):
        """Every course with its prior probability: arrays of states, cells, actions, chances."""
        steps = [self.step(t) for t in range(len(self.likelihoods) - 1)]
        found = [([k], [d], [], p) for (k, d), p in np.ndenumerate(self.start()) if p]
        for step in steps:
            found = [
                ([*ks, k], [*ds, d], [*acts, a], p * q)
                for ks, ds, acts, p in found
                for (a, k, d), q in np.ndenumerate(step[ks[-1], ds[-1]])
                if q
            ]
        return tuple(np.array(column) for column in zip(*found, strict=True))

    def seen(self, states):
        return self.likelihoods[np.arange(states.shape[1]), states]


def random_case(seed, K=3, D=3, T=4, rich=False):
    random = np.random.default_rng(seed)
    Z = 2 if rich else 1

    def rows(*shape):
        values = random.uniform(0.1, 1, shape) * (random.random(shape) > 0.25)
        values[..., -1] += 0.05
        return values / values.sum(-1, keepdims=True)

    idle = np.broadcast_to([1.0, 0, 0], (T, K, 3))
    return Case(
        initial=rows(Z, K),
        first=rows(Z, K, D),
        transition=rows(Z, K, K),
        sojourn=rows(Z, K, K, D) if rich else rows(Z, 1, K, D).repeat(K, 1),
        weights=rows(T, Z),
        effects=rows(2, K, K),
        chances=0.7 * idle + 0.3 * rows(T, K, 3) if rich else idle,
        likelihoods=random.uniform(0.05, 1, (T, K)),
        rich=rich,
    )


def finite_differences(function, point, step=1e-6):
    point = np.asarray(point, float)
    gradient = np.zeros_like(point)
    for place in itertools.product(*map(range, point.shape)):
        nudge = np.zeros_like(point)
        nudge[place] = step
        gradient[place] = (function(point + nudge) - function(point - nudge)) / (2 * step)
    return gradient
