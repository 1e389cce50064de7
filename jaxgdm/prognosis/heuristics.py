"""The point estimates of remaining life of Foulliaron (2015), algorithms 1 and 2.

Both keep one guess at the time spent in the current state, at the time left in it and at each later
sojourn, until a reading refutes it. `remaining_life` is exact and never worse on average; these are
here to be compared with it.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxgdm.errors import InputError
from jaxgdm.inference.history import asset_keys
from jaxgdm.kernels.batching import flatten_assets, map_chunks, unflatten_assets, vmap_assets
from jaxgdm.kernels.compiling import compiled
from jaxgdm.kernels.numerics import normalise
from jaxgdm.kernels.sampling import choose
from jaxgdm.model import checks
from jaxgdm.model.base import Model
from jaxgdm.model.checks import Numbers
from jaxgdm.model.duration import DurationModel
from jaxgdm.model.modes import ModeModel

Rounding = Literal["down", "nearest"]
ModeChoice = Literal["likelihood", "posterior", "draw"]

_NO_MASS = 1e-12
_CHUNK = 1024


class Estimates(eqx.Module):
    """What an algorithm says at each inspection. Between two, its estimate falls by 1 a slice.

    Attributes:
        life: The remaining life, in slices.
        mode: The position of the mode that it bets on; always 0 for v1.
    """

    life: Int[Array, "*asset inspection"]
    mode: Int[Array, "*asset inspection"]


class _Options(NamedTuple):
    version: int
    draws: bool
    rounding: str
    mode_choice: str = "likelihood"
    keep_estimates: bool = True


class _Guess(NamedTuple):
    state: Array
    spent: Array
    left: Array
    planned: Array
    mode: Array


class _Tracker:
    """One asset's algorithm. Laws are ``[mode, state, cell]``, without the failed state."""

    def __init__(self, laws: Array, weights: Array, options: _Options) -> None:
        self.mixture = (weights[:, None, None] * laws).sum(0)
        self.laws = laws if options.version == 2 else self.mixture[None]
        self.weights, self.options = weights, options
        self.working, cells = self.mixture.shape
        self.lengths = jnp.arange(1, cells + 1)

    def pick(
        self, key: Array, state: Array, mode: Array | None, low: Array, high: Array | None = None
    ) -> Array:
        """A sojourn from ``low`` to ``high``, by a mode's law or else the mixture (eq. 3.2)."""
        inside = (self.lengths >= low) & (True if high is None else self.lengths <= high)
        law = self.mixture[state] * inside
        if mode is not None:
            own = self.laws[mode, state] * inside
            law = jnp.where(own.sum() > _NO_MASS, own, law)
        if self.options.draws:
            value = choose(key, law) + 1
        else:
            value = low + self.rounded((normalise(law) * (self.lengths - low)).sum())
        otherwise = low if high is None else self.rounded((low + high) / 2)
        return jnp.where(law.sum() > _NO_MASS, value, otherwise)

    def rounded(self, value: Array) -> Array:
        # A mean that is whole must not fall to the number below by a rounding error.
        nudge = 0.5 if self.options.rounding == "nearest" else 1e-5
        return jnp.floor(value + nudge).astype(jnp.int32)

    def best(self, key: Array, state: Array, sojourn: Array, otherwise: Array) -> Array:
        """The mode that explains a sojourn."""
        if self.options.version == 1:
            return otherwise
        chances = (self.laws[:, state] * (self.lengths == sojourn)).sum(-1)
        if self.options.mode_choice != "likelihood":
            chances *= self.weights
        found = choose(key, chances) if self.options.mode_choice == "draw" else chances.argmax()
        return jnp.where(chances.max() > 0, found, otherwise).astype(jnp.int32)

    def start(self, key: Array, state: Array, age: Array) -> _Guess:
        keys = jax.random.split(key, (self.working + 1, 2))
        here = jnp.minimum(state, self.working - 1)
        sojourn = self.pick(keys[-1, 0], here, None, age + 1)
        mode = self.best(keys[-1, 1], here, sojourn, jnp.int32(0))

        def plan(before: Array, later: Array) -> tuple[Array, Array]:
            length = self.pick(keys[later, 0], later, before, jnp.int32(1))
            after = self.best(keys[later, 1], later, length, before)
            return jnp.where(later > state, after, before), length

        planned = lax.scan(plan, mode, jnp.arange(self.working))[1]
        return _Guess(state, age, sojourn - age, planned, mode)

    def update(self, key: Array, old: _Guess, reading: Array, gap: Array) -> _Guess:
        keys, options = jax.random.split(key, 5), self.options
        state = jnp.maximum(reading, old.state)
        jump = state - old.state
        before, here = (jnp.minimum(each, self.working - 1) for each in (old.state, state))

        finished = self.pick(keys[0], before, None, old.spent + 1, old.spent + gap)
        if options.keep_estimates:
            finished = jnp.where(old.left <= gap, old.spent + old.left, finished)
        slack = jnp.maximum(gap - jump, 0)
        if options.draws:
            after_jump = jax.random.randint(keys[1], (), 0, slack + 1, jnp.int32)
        else:
            after_jump = self.rounded(slack / 2)
        spent = jnp.where(jump > 1, after_jump, old.spent + gap - jump * finished)

        mode = self.best(keys[2], before, jnp.where(jump == 0, spent, finished), old.mode)
        means = (self.laws[:, before] * self.lengths).sum(-1)
        mode = jnp.where(
            (jump == 1) | (jump == 0) & (means[mode] > means[old.mode]), mode, old.mode
        )

        left = self.pick(keys[3], here, mode, spent + 1) - spent
        if options.keep_estimates:
            left = jnp.where((jump == 0) & (old.left > gap), old.left - gap, left)
        if options.version == 1:
            # In v2 a slip of sign disables this test, and the published results depend on the slip.
            as_planned = (jump == 1) & (old.planned[here] > spent) & options.keep_estimates
            left = jnp.where(as_planned, old.planned[here] - spent, left)
            return _Guess(state, spent, left, old.planned, mode)
        afresh = jax.vmap(lambda key, later: self.pick(key, later, mode, jnp.int32(1)))(
            jax.random.split(keys[4], self.working), jnp.arange(self.working)
        )
        return _Guess(state, spent, left, jnp.where(mode == old.mode, old.planned, afresh), mode)

    def life(self, guess: _Guess) -> Array:
        later = (guess.planned * (jnp.arange(self.working) > guess.state)).sum(dtype=jnp.int32)
        return jnp.where(guess.state < self.working, guess.left + later, 0)

    def run(self, key: Array, readings: Array, period: Array, age: Array) -> Estimates:
        def step(carry: tuple[_Guess, Array], inputs: tuple[Array, Array]) -> tuple:
            (old, gap), (key, reading) = carry, inputs
            gap += period
            new = self.update(key, old, reading, gap)
            guess = jax.tree.map(lambda a, b: jnp.where(reading < 0, a, b), old, new)
            gap = jnp.where(reading < 0, gap, 0)
            return (guess, gap), Estimates(jnp.maximum(self.life(guess) - gap, 0), guess.mode)

        keys = jax.random.split(key, len(readings))
        first = self.start(keys[0], jnp.maximum(readings[0], 0), age)
        later: Estimates = lax.scan(step, (first, jnp.int32(0)), (keys[1:], readings[1:]))[1]
        return jax.tree.map(jnp.append, Estimates(self.life(first), first.mode), later)


def estimate_v1(
    model: Model,
    readings: Numbers,
    *,
    period: Numbers,
    age: Numbers = 0,
    key: Array | None = None,
    rounding: Rounding = "down",
    keep_estimates: bool = True,
) -> Estimates:
    """Algorithm 1, which knows of no modes: those of a `ModeModel` are mixed, state by state.

    Args:
        model: Its states are passed through one by one, and only the last is failed.
        readings: ``[..., inspection]``, positions among the states, or -1 for none. They are
            trusted, and one that is better than the reading before counts as unchanged. Without a
            first reading the asset is in the first state.
        period: The slices between inspections.
        age: The slices already spent in the state first read.
        key: With it, each sojourn is drawn from its law. Without, it is the law's mean.
        rounding: Of those means. The thesis's tables round down.
        keep_estimates: If false, an estimate is made afresh at each reading, even if the reading
            agrees with the old one (section 3.5.3).
    """
    options = _Options(1, key is not None, rounding, keep_estimates=keep_estimates)
    return _checked(model, readings, period, age, key, options)


def estimate_v2(
    model: Model,
    readings: Numbers,
    *,
    period: Numbers,
    age: Numbers = 0,
    key: Array | None = None,
    rounding: Rounding = "down",
    keep_estimates: bool = True,
    mode_choice: ModeChoice = "likelihood",
) -> Estimates:
    """Algorithm 2, which bets on the one mode that best explains the latest sojourn.

    ``mode_choice`` is ``"likelihood"`` as published, ``"posterior"`` to count the modes' weights
    too, or ``"draw"`` to draw from that posterior. The rest is as for `estimate_v1`.
    """
    checks.index_of(mode_choice, ["likelihood", "posterior", "draw"], "mode_choice")
    if mode_choice == "draw" and key is None:
        raise InputError('mode_choice="draw" needs a key')
    options = _Options(2, key is not None, rounding, mode_choice, keep_estimates)
    return _checked(model, readings, period, age, key, options)


def _with_states_in_turn(model: Model) -> DurationModel | ModeModel:
    """Refuse what the thesis's algorithms would silently get wrong."""
    if not isinstance(model, DurationModel | ModeModel):
        raise InputError("the thesis's algorithms take a DurationModel or a ModeModel")
    if len(model.states) < 2 or model.failed != model.states[-1:]:
        raise InputError("the thesis's algorithms need the last state, and no other, to be failed")
    for mode in model.modes.values() if isinstance(model, ModeModel) else [model]:
        moves = checks.known(mode.transition)
        if moves is not None and (np.diagonal(moves, 1, -2, -1) < 1 - 1e-5).any():
            raise InputError(
                "the thesis's algorithms need each state to lead to the next; "
                "remaining_life takes any model"
            )
    return model


def _whole(value: Numbers, name: str, least: int, most: float = np.inf) -> Array:
    wanted = f"a whole number from {least}" + (f" to {most}" if most < np.inf else " up")
    array = checks.floats(value, name)
    return checks.require(array, name, wanted, lambda x: (x >= least) & (x <= most) & (x % 1 == 0))


def _checked(
    model: Model,
    readings: Numbers,
    period: Numbers,
    age: Numbers,
    key: Array | None,
    options: _Options,
) -> Estimates:
    checks.index_of(options.rounding, ["down", "nearest"], "rounding")
    model = _with_states_in_turn(model)
    readings = _whole(
        checks.floats(readings, "readings", [None]), "readings", -1, len(model.states) - 1
    )
    return _estimate(
        model, (readings, _whole(period, "period", 1), _whole(age, "age", 0)), key, options
    )


@compiled
def _estimate(
    model: DurationModel | ModeModel, seen: tuple[Array, ...], key: Array | None, options: _Options
) -> Estimates:
    laws: Float[Array, "*asset mode state cell"]
    if isinstance(model, ModeModel):
        laws, weights = model.sojourn_tables(), model.weights
    else:
        laws, weights = model.sojourn_table()[..., None, :, :], jnp.ones(1)
    inputs = laws[..., :-1, :], weights, *(each.astype(jnp.int32) for each in seen)
    inputs, fleet = flatten_assets(inputs, (3, 1, 1, 0, 0))
    keys = jax.random.key_data(asset_keys(jax.random.key(0) if key is None else key, fleet))

    def one(asset: tuple[Array, ...]) -> Estimates:
        key, laws, weights, *rest = asset
        return _Tracker(laws, weights, options).run(jax.random.wrap_key_data(key), *rest)

    found = map_chunks(lambda part: vmap_assets(one, part), (keys, *inputs), _CHUNK)
    return unflatten_assets(found, fleet)
