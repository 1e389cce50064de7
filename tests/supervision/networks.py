"""The network of faults and alarms, written out in NumPy."""

import itertools

import numpy as np


def fault_sets(components):
    return np.array(list(itertools.product((0, 1), repeat=components)))


def prior(sets, chances):
    return np.where(sets, chances, 1 - np.asarray(chances, float)).prod(-1)


def likelihood(sets, matrix, alarms, false_alarm=0.04, missed=0.02):
    quiet = (np.where(sets[:, None], missed, 1 - false_alarm) ** matrix).prod(-1)
    return np.where(alarms == 1, 1 - quiet, np.where(alarms == 0, quiet, 1)).prod(-1)


def enumerated(matrix, priors, alarms, *rates):
    """The sets of faults, their posterior, and the probability of the alarms."""
    sets = fault_sets(matrix.shape[1])
    joint = prior(sets, priors) * likelihood(sets, matrix, alarms, *rates)
    return sets, joint / joint.sum(), joint.sum()


def filtered(matrix, priors, alarms, hazards):
    """On the flattened chain: each slice's law, that of the slice before, and the log-likelihood."""
    sets = fault_sets(matrix.shape[1])
    belief, now, before, total = prior(sets, priors), [], [], 0
    for time, seen in enumerate(alarms):
        moves = np.array([prior(sets, np.where(x, 1, hazards[time] * (time > 0))) for x in sets])
        pairs = belief[:, None] * moves * likelihood(sets, matrix, seen)
        total, belief = total + np.log(pairs.sum()), pairs.sum(0) / pairs.sum()
        now.append(belief)
        before.append(pairs.sum(1) / pairs.sum())
    return sets, np.array(now), np.array(before), total


def random_plant(seed, residuals=4, components=6, slices=()):
    draws = np.random.default_rng(seed)
    matrix = (draws.random((residuals, components)) < 0.4).astype(int)
    matrix[range(residuals), draws.integers(components, size=residuals)] = 1
    alarms = draws.choice([0, 1, np.nan], (*slices, residuals), p=[0.4, 0.4, 0.2])
    return matrix, draws.random(components) ** 3, alarms
