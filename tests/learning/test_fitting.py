import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgdm as gdm
from experiments import demo_records


def records_of(states, *histories):
    rows = [
        (f"a{a}", t, s) for a, history in enumerate(histories) for t, s in enumerate(history, 2000)
    ]
    return gdm.read_records(
        pd.DataFrame(rows, columns=["asset", "time", "state"]), states=list(states)
    )


def test_the_laws_are_recovered_from_ragged_records_that_start_mid_sojourn():
    truth, random = demo_records.true_model(), np.random.default_rng(0)
    states = np.asarray(gdm.sample(jax.random.key(0), truth, horizon=30, runs=3000).states)
    seen = (random.random(states.shape) < 0.6) & (
        np.arange(30) < random.integers(10, 31, (3000, 1))
    )
    asset, time = np.nonzero(seen)
    table = pd.DataFrame(
        {"asset": asset, "time": time, "state": np.array(truth.states)[states[seen]]}
    )
    records = gdm.read_records(table)
    fit = gdm.fit(records)
    assert fit.converged and not fit.notes and fit.model.states == truth.states
    assert fit.model.transition.dtype == np.float32
    laws, true = fit.estimates().filter(like="sojourn.", axis=0), jax.tree.leaves(truth.sojourn)
    assert (laws.low < true).all() and (laws.high > true).all()
    assert_allclose(laws.estimate[2:], true[2:], rtol=0.04)  # the states that are seen entered
    assert_allclose(fit.model.transition, truth.transition, atol=0.03)
    assert not np.tril(fit.model.transition, -1).any()
    scored = gdm.score(fit.model, records)
    assert_allclose(-scored.log_loss * scored.readings, fit.log_likelihood, rtol=1e-5)
    assert scored.log_loss < gdm.score(truth, records).log_loss


def test_a_markov_fit_is_the_count_and_names_what_the_data_lacks():
    histories = ["aaaab"] * 60 + ["aaaaaaaa"] * 20 + ["abbbaab", "b"]
    fit = gdm.fit(records_of("abcd", *histories), law="geometric", optimizer=optax.adam(0.1))
    stays, leaves = 60 * 3 + 20 * 7 + 1, 62
    assert_allclose(fit.model.sojourn["a"].probability, leaves / (stays + leaves), rtol=2e-3)
    assert (fit.counts["rises"], fit.counts["histories"], fit.counts["lone_readings"]) == (1, 82, 1)
    assert "No asset is seen to leave 'b'" in " ".join(fit.notes)
    assert "State 'c' is never read" in " ".join(fit.notes)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit.model))


def test_an_impossible_history_is_named_with_its_time():
    one_step = np.eye(3, k=1)
    with pytest.raises(
        gdm.InputError, match="the reading 'c' of asset 'a1' at time 2002 cannot happen"
    ):
        gdm.fit(records_of("abc", "abbc", "aac"), moves=one_step, optimizer=optax.sgd(0.1), steps=2)


def test_the_score_by_hand():
    model = gdm.DurationModel(
        states=list("abc"), transition=[[0.8, 0.2, 0], [0, 0.5, 0.5], [0, 0, 1]]
    )
    scored = gdm.score(model, records_of("abc", "aa-b", "bcab"))
    assert (scored.readings, scored.rises, scored.impossible) == (4, 1, None)
    assert_allclose(scored.log_loss, -np.log([0.8, 0.16 + 0.1, 0.5, 0.2]).mean(), rtol=1e-6)
    ruled_out = gdm.score(model, records_of("abc", "ac"))
    assert ruled_out.log_loss == np.inf and "asset 'a0' at time 2001" in ruled_out.impossible


def test_annex_d():
    sets = [{4}, {2}, {2}, {1}, {3}, {1, 2, 3}, {2, 3, 4}, {2, 3}, {1, 2, 3, 4}, {1, 3}]
    possible = [[value in each for value in (1, 2, 3, 4)] for each in sets]
    assert_allclose(gdm.fit_table(possible, steps=1), [0.2083, 0.3417, 0.2917, 0.1583], atol=5e-5)
    assert_allclose(gdm.fit_table(possible, steps=2), [0.1873, 0.3719, 0.3050, 0.1358], atol=5e-5)
    assert_allclose(gdm.fit_table(possible), [0.1723, 0.3835, 0.3158, 0.1283], atol=5e-5)


def test_counting_complete_trajectories():
    lives = [
        [("a", 2), ("b", 1), ("c", 1)],
        [("a", 1), ("c", 1)],
        [("b", 3), ("c", 1)],
        [("a", 2), ("b", 1)],
    ]
    model = gdm.fit_trajectories(lives, states=list("abc"))
    assert_allclose(model.initial, [0.75, 0.25, 0])
    assert_allclose(model.transition, [[0, 2 / 3, 1 / 3], [0, 0, 1], [0, 0, 1]])
    assert_allclose(model.sojourn_table(), [[1 / 3, 2 / 3, 0], [2 / 3, 0, 1 / 3], [1, 0, 0]])
