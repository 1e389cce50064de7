"""What trips up similar tools, on both kernels and in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxgdm as gdm

STATES = ("sound", "worn", "failed")
EXACT = gdm.Inspection.exact(STATES)


def wearing(scale=30.0, shape=2.0, **options):
    return gdm.DurationModel(
        states=STATES,
        failed=("failed",),
        transition=options.pop("transition", [[0, 0.9, 0.1], [0, 0, 1], [0, 0, 1]]),
        sojourn={"sound": gdm.Weibull(scale, shape), "worn": gdm.Weibull(6, 1.5)},
        max_sojourn=options.pop("max_sojourn", 300),
        **options,
    )


def value_and_gradient(model, likelihoods, kernel):
    def total(model):
        values = gdm.log_likelihood(model, likelihoods, kernel=kernel)
        return jnp.where(jnp.isfinite(values), values, 0).sum(), values

    gradient, values = jax.jit(jax.grad(total, has_aux=True))(model)
    assert values.dtype == np.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    return values, gradient


def in_log_space(model, likelihoods):
    """Smoothed probabilities and log-likelihood on the flattened chain, in float64 logarithms."""
    table, K = np.asarray(model.sojourn_table(), float), len(model.states)
    D = table.shape[1]
    matrix = np.kron(np.eye(K), np.eye(D, k=-1))
    matrix[::D] = (np.asarray(model.transition)[:, :, None] * table).reshape(K, -1)
    with np.errstate(divide="ignore"):
        matrix, seen = np.log(matrix), np.log(np.repeat(np.asarray(likelihoods, float), D, 1))
        ahead = [np.log(np.asarray(model.initial)[:, None] * table).ravel() + seen[0]]
    behind = [np.zeros(K * D)]
    for t in range(1, len(seen)):
        ahead.append(np.logaddexp.reduce(ahead[-1][:, None] + matrix, 0) + seen[t])
        behind.append(np.logaddexp.reduce(matrix + behind[-1] + seen[-t], 1))
    joint = special.softmax(np.array(ahead) + np.array(behind[::-1]), 1)
    return joint.reshape(-1, K, D).sum(2), special.logsumexp(ahead[-1])


def test_padding_changes_neither_value_nor_gradient(kernel):
    history = ["sound", None, None, "sound", None, "worn", "worn", None, "failed"]
    alone = value_and_gradient(wearing(), EXACT.likelihoods(history), kernel)
    padded = value_and_gradient(wearing(), EXACT.likelihoods([history, [None] * 47])[0], kernel)
    assert_allclose(padded[0], alone[0], rtol=1e-6)
    assert_allclose(*(jax.tree.leaves(x[1].sojourn) for x in (padded, alone)), rtol=2e-5)


def test_an_impossible_history_is_minus_infinity_and_spares_the_others(kernel):
    fine, backwards = ["sound"] * 9 + ["worn"] * 11, ["sound", "worn", "sound"] + [None] * 17
    likelihoods = np.array(EXACT.likelihoods([fine, backwards, fine]))
    likelihoods[2, 5] = 0
    values, gradient = value_and_gradient(wearing(), likelihoods, kernel)
    alone, expected = value_and_gradient(wearing(), likelihoods[:1], kernel)
    assert_allclose(values, [alone[0], -np.inf, -np.inf], rtol=1e-6)
    assert_allclose(gradient.sojourn["sound"].scale, expected.sojourn["sound"].scale, rtol=1e-5)
    for question in (gdm.filter, gdm.smooth):
        result = question(wearing(), likelihoods, kernel=kernel)
        assert result.possible.tolist() == [True, False, False]
        assert_allclose(result.probabilities[:, -1], [[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    life = gdm.remaining_life(wearing(), likelihoods, horizon=30, kernel=kernel)
    assert_array_equal(np.isnan(life.quantile(0.5)), [False, True, True])
    paths = gdm.most_probable_path(wearing(), likelihoods)
    assert_array_equal(paths.states[:, 0], [0, -1, -1])


@pytest.mark.parametrize("slices", [100, 250])
def test_exact_readings_of_a_long_sojourn(kernel, slices):
    """At 250 slices the history has probability 1e-30."""
    likelihoods = EXACT.likelihoods(["sound"] * slices + ["worn"])
    value, gradient = value_and_gradient(wearing(), likelihoods, kernel)

    def expected(scale):
        return np.log(0.9 * -np.diff(np.exp(-((np.array([slices - 1, slices]) / scale) ** 2))))[0]

    assert_allclose(value, expected(30), rtol=1e-5)
    slope = (expected(30.001) - expected(29.999)) / 0.002
    assert_allclose(gradient.sojourn["sound"].scale, slope, rtol=1e-4)
    assert_allclose(gdm.smooth(wearing(), likelihoods, kernel=kernel).probabilities, likelihoods)


@pytest.mark.parametrize("row", [[1e-7, 1e-7, 1e-7], [1e-7, 1e-7, 1], [1e-30, 1e-31, 1]])
def test_tiny_likelihoods_in_every_slice_beside_a_state_without_mass(kernel, row):
    """The failed state is out of reach, so its scale overflows where it explains the readings."""
    model = wearing(8.0, transition=[[0, 1, 0], [1, 0, 0], [0, 0, 1]], max_sojourn=30)
    likelihoods = np.tile(np.float32(row), (64, 1))
    value, gradient = value_and_gradient(model, likelihoods, kernel)
    smoothed, expected = in_log_space(model, likelihoods)
    assert_allclose(value, expected, rtol=1e-5)
    assert_allclose(
        gdm.smooth(model, likelihoods, kernel=kernel).probabilities, smoothed, atol=2e-5
    )
    with jax.enable_x64(True):
        cycle = {"transition": model.transition.tolist(), "max_sojourn": 30}
        around = [in_log_space(wearing(scale, **cycle), likelihoods)[1] for scale in (7.999, 8.001)]
    assert_allclose(gradient.sojourn["sound"].scale, np.diff(around) / 0.002, rtol=1e-3, atol=1e-4)


def test_smoothing_survives_ten_thousand_slices_and_a_very_unlikely_reading(kernel):
    model = gdm.DurationModel(
        states=STATES,
        transition=[[0, 1, 1e-25], [1, 0, 0], [1, 0, 0]],
        sojourn=[[0.1, 0.2, 0.3, 0.4], [0.5, 0.5, 0, 0], [0, 0, 0, 1]],
    )
    likelihoods = np.random.default_rng(0).uniform(0.01, 1, (10_000, 3)).astype(np.float32)
    likelihoods[5000] = [0, 0, 1e-20]
    smoothed, expected = in_log_space(model, likelihoods)
    result = gdm.smooth(model, likelihoods, kernel=kernel)
    assert_allclose(result.probabilities, smoothed, atol=2e-5)
    assert_allclose(result.log_likelihood, expected, rtol=1e-5)


def test_a_start_at_a_known_age_is_a_new_asset_seen_sound_so_long(kernel):
    later = np.random.default_rng(0).uniform(0.1, 1, (20, 3)).astype(np.float32)
    later[0] = [1, 0, 0]
    whole = np.concatenate([EXACT.likelihoods(["sound"] * 40), later])
    aged = gdm.filter(wearing(age=40), later, kernel=kernel).probabilities
    assert_allclose(aged, gdm.filter(wearing(), whole, kernel=kernel).probabilities[40:], atol=1e-5)


def test_a_stationary_start_stays_as_it_is(kernel):
    means = wearing().sojourn_table() @ np.arange(1.0, 301)
    shares = np.array([means[0], means[1], 0]) / means[:2].sum()
    cycle = [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
    model = wearing(transition=cycle, initial=shares, first_sojourn="stationary")
    assert_allclose(gdm.forecast(model, horizon=90, kernel=kernel), [shares] * 90, atol=1e-5)


def test_a_separate_first_law(kernel):
    model = wearing(first_sojourn={"sound": gdm.Table([0, 0, 1])})
    assert_allclose(gdm.forecast(model, horizon=4, kernel=kernel)[:, 1], [0, 0, 0, 0.9], atol=1e-6)


def test_the_chosen_max_sojourn_changes_nothing(kernel):
    chosen, long = wearing(max_sojourn=None, age=25), wearing(max_sojourn=1000, age=25)
    assert chosen.max_sojourn == 192
    assert_allclose(gdm.mttf(chosen, kernel=kernel), gdm.mttf(long, kernel=kernel), rtol=1e-6)
    with pytest.warns(gdm.TruncationWarning, match=r"36\.79% of the sojourns in 'sound'"):
        short = wearing(max_sojourn=30)
    assert_allclose(short.truncation_error()[0], 2 / np.e, rtol=1e-6)


def test_new_numbers_do_not_recompile(kernel):
    traces = []

    class Counted(gdm.Law):
        rate: jax.Array

        def log_survival(self, time):
            traces.append(1)
            return -self.rate * time

    def call(rate, level):
        laws = {"sound": Counted(jnp.float32(rate)), "worn": gdm.Weibull(6 * level, 1.5)}
        model = gdm.DurationModel(
            states=STATES, transition=wearing().transition, sojourn=laws, max_sojourn=64
        )
        gdm.log_likelihood(model, np.full((5, 20, 3), level, np.float32), kernel=kernel)
        return len(traces)

    assert 0 < call(0.3, 0.5) == call(0.4, 1)


def test_the_gradients_memory_is_far_below_the_flattened_chains(kernel):
    def gradient(likelihoods):
        return jax.grad(lambda m: gdm.log_likelihood(m, likelihoods, kernel=kernel))(wearing())

    program = jax.jit(gradient).lower(jnp.ones((200, 3))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 5 * 200 * (3 * 300) * 4


def test_leading_axes_broadcast_even_where_rank_promotion_is_forbidden(kernel):
    likelihoods = np.random.default_rng(0).uniform(0.1, 1, (2, 1, 20, 3)).astype(np.float32)
    with jax.numpy_rank_promotion("raise"):
        fleet = wearing(np.array([20.0, 30, 40]), first_sojourn="stationary")
        values = gdm.log_likelihood(fleet, likelihoods, kernel=kernel)
    mapped = jax.vmap(
        lambda scale: gdm.log_likelihood(
            wearing(scale, first_sojourn="stationary"), likelihoods[:, 0], kernel=kernel
        )
    )(jnp.array([20.0, 30, 40]))
    assert fleet.fleet_shape == (3,)
    assert_allclose(values, mapped.T, rtol=1e-5)
    assert gdm.filter(wearing(), np.ones((0, 5, 3)), kernel=kernel).probabilities.shape == (0, 5, 3)


@pytest.mark.parametrize(
    ("likelihoods", "message"),
    [
        ([[1, 1]], r"shape \[\.\.\., any, 3\], not \[1, 2\]"),
        ([[1, 1, 1], [1, np.nan, 1]], r"likelihoods\[1, 1\] must be finite"),
        ([[-0.5, -1, -2]], r"likelihoods\[0, 0\] must be finite and 0 or more"),
        (np.ones((4, 5, 3)), r"asset\) axes do not match: \(2,\) and \(4,\)"),
    ],
)
def test_wrong_likelihoods_are_named(likelihoods, message):
    with pytest.raises(gdm.InputError, match=message):
        gdm.log_likelihood(wearing([20, 30]), likelihoods)
