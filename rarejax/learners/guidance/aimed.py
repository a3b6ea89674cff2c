"""Give a sum of many entries of the noise an entry of its own.

Letters and branching make one entry at a time unlikely, so they miss a cost that eight claims only
cause together. Any noise can be read off standard normal scores. Replacing their component along a
fixed way by a fresh score changes no law, and the whole sum is then far out when that one is.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import PyTree, struct
from rarejax.diagnostics.wording import warning
from rarejax.engine.branching import Scores
from rarejax.engine.serving.server import serve
from rarejax.estimators.pure import fine_points_within_reach
from rarejax.learners.arguments import under_any_policy
from rarejax.learners.guidance.letters import is_listed, on_a_core
from rarejax.markov import noise as noises
from rarejax.markov.env import ACTION, ClosedLoop, Controlled, OnOtherNoise
from rarejax.markov.model import strong
from rarejax.markov.windows import WindowedEnv

_FEWEST, _MOST = 3, 512  # entries. Branching does reach two at once, and more take too much memory
_MOST_WAYS = 3  # each of which takes some of the draws from the other entries
_STATES, _TRIALS, _WALK = 64, 256, 32  # states to try from, trials of each, and steps to get there
_NUMBERS = 32  # of the state, which are looked at after the reward
_SPREADS, _BOUND = (2, 4), 4.0  # of the trials' scores, and their limit: no entry is rare alone
_ENOUGH, _CLEAR = 8, 2.0  # trials with a large effect, and how far their way stands above chance
_MOST_HITS, _POWERS = 2048, 16  # trials and power iterations, which give a way to some degrees
_GUESSES, _MOST_FAILURES = 3, 12  # those tried for an output, and in all: each takes three passes
_FAINT, _ALIKE = 0.25, 0.9  # of a way's largest entry, which is noise; the cosine of the same way
_PRECISE = 10.0  # times chance, at which a guess is within some degrees and is not refined
_NEAR = 0.7  # the cosine below which a slope belongs to something other than the guess
_LEAPS = 5.5, 7.0, 12.0  # standard deviations. The last is for a bound that is near in rare states
_BETTER = 1.5  # a way's effect over that of one of its entries. A sum of three has 1.7
_ALONE = 100.0  # a ratio of two effects, at which the smaller is as good as none
_SHARP = 0.8  # the mean effect of a leap over its largest. Below, it needs luck in other ways too
_PLAIN_STEPS = 1e6  # about as many transitions as a learner's plain chains take
_COINCIDES = (
    "a step has an outcome that takes many unlikely draws at once, such as 5 failures of 20 units. "
    "That is sampled poorly, so the result may leave it out: draw their count from one "
    "rj.noise.categorical instead"
)


@struct
class Aimed(OnOtherNoise):
    """The same environment on other noise. `ways` has a unit vector of scores in each row."""

    env: Controlled
    ways: Any

    @property
    def noise(self) -> PyTree:
        keys = [part for part in noises.flatten(self.env.noise)[0] if not part.entries]
        return noises.normal(sum(self.ways.shape)), keys

    def move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Array]:
        return self.env.move(state, action, self._own(*noise))

    def checked_move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Any]:
        return self.env.checked_move(state, action, self._own(*noise))

    def _own(self, drawn: Array, keys: list[Array]) -> PyTree:
        scores, fresh = jnp.split(drawn, [self.ways.shape[1]])
        for way, score in zip(self.ways, fresh, strict=True):
            scores += (score - (scores * way).sum()) * way
        return from_scores(noises.rarest_first(self.env.noise), scores, keys)


def from_scores(noise: PyTree, scores: Array, keys: list[Array]) -> PyTree:
    """One value of the noise, from a normal score for each entry, and its keys."""
    (parts, structure), spare = noises.flatten(noise), iter(keys)
    pairs = zip(parts, jnp.split(scores, np.cumsum([x.entries for x in parts])[:-1]), strict=True)
    read = lambda part, own: part.read(Scores(own), 0, 1)[..., 0] if part.entries else next(spare)
    return structure.unflatten([read(*pair) for pair in pairs])


def aims(env: Controlled) -> int:
    """How many entries at the end of its noise stand for ways."""
    return len(env.ways) if isinstance(env, Aimed) else 0


def _with_windows(loop: ClosedLoop) -> tuple[ClosedLoop, list[str]]:
    """The loop with a draw of its own for each narrow window, and a warning if one gets none."""
    if not is_64_bits():  # which a learner takes whenever there is such a window
        return loop, []
    windows = serve(fine_points_within_reach(under_any_policy(loop.env))).windows
    if windows.placed < np.inf:
        loop = ClosedLoop(WindowedEnv.of(loop.env), loop.policy, loop.params)
    hidden = Finding(Kind.HIDDEN_DRAWS, facts={"window": windows.hidden})
    return loop, [warning(hidden)] if windows.may_be_missed_in(_PLAIN_STEPS) else []


def aimed(loop: ClosedLoop) -> tuple[ClosedLoop, list[str]]:
    """The same traced loop, on `Aimed` noise if some of its entries act together, and warnings.

    A narrow window in a uniform gets a draw of its own first. Noise with few outcomes stays as it
    is, since a chart of all of them is worth more.
    """
    loop, doubts = _with_windows(loop)
    entries = noises.entries(loop.env.noise)
    if not _FEWEST <= entries <= _MOST:
        return loop, doubts
    probe = _Probe(loop.env, entries)
    if len(ways := probe.ways()) and not is_listed(loop.env.noise):
        loop = ClosedLoop(Aimed(loop.env, ways), loop.policy, loop.params)
    return loop, doubts + [_COINCIDES] * probe.blunt


def _effects(env: Controlled, walks: Array, actions: Array, trials: Array) -> Array:
    """By trial, state and output: how far reward and state are from those at scores of 0."""
    noise = noises.rarest_first(env.noise)
    keys = [jax.random.key(0, impl="threefry2x32")] * len(noises.flatten(noise)[0])
    move = lambda state, action, scores: env.move(state, action, from_scores(noise, scores, keys))

    def one(walk: Array, actions: Array, trials: Array, length: Array) -> Array:
        def step(state: PyTree, turn: Array) -> tuple[PyTree, None]:
            moved = move(state, actions[turn], walk[turn])[0]
            return jax.tree.map(lambda a, b: jnp.where(turn < length, a, b), moved, state), None

        def outputs(scores: Array) -> Array:
            new, reward = move(state, actions[-1], scores)
            numbers = rows.numbers(new)
            return jnp.append(reward, numbers[:: -(-len(numbers) // _NUMBERS)])

        state = lax.scan(step, strong(env.init), jnp.arange(_WALK))[0]
        return jnp.abs(jax.vmap(outputs)(trials) - outputs(0 * trials[0]))

    return jax.vmap(one, (0, 0, 1, 0), 1)(walks, actions, trials, jnp.arange(_STATES) % _WALK)


class _Probe:
    """Single steps on chosen scores, from states that random actions lead to."""

    def __init__(self, env: Controlled, entries: int) -> None:
        self.blunt = False
        """Whether a way was found that does not reliably lead to its effect."""
        self._env, random = env, np.random.default_rng(0)
        self._walks = random.standard_normal((_STATES, _WALK, entries), np.float32)
        self._actions = random.integers(env.num_actions, size=(_STATES, _WALK), dtype=ACTION.dtype)
        self._plain = random.standard_normal((_TRIALS, _STATES, entries), np.float32)

    def _try(self, trials: np.ndarray) -> np.ndarray:
        own = self._env, self._walks, self._actions, trials.astype(np.float32)
        return np.nan_to_num(on_a_core(_effects, *own).astype(float), posinf=0)

    def ways(self) -> np.ndarray:
        """Those in which a leap does more than one of a single entry. Each output may give one."""
        trials = [np.clip(spread * self._plain, -_BOUND, _BOUND) for spread in _SPREADS]
        effects, found = [self._try(own) for own in trials], np.zeros((0, self._plain.shape[-1]))
        failures = 0
        for output in range(effects[0].shape[-1]):
            if len(found) == _MOST_WAYS or failures >= _MOST_FAILURES:
                break
            pairs = zip(trials, effects, strict=True)
            guesses = [guess for own, sizes in pairs for guess in _guesses(own, sizes[..., output])]
            for clear, way in sorted(guesses, key=lambda guess: -guess[0])[:_GUESSES]:
                if (np.abs(found @ way) > _ALIKE).any():
                    break
                kept = self._useful_part(way, output)
                if kept is not None and clear < _PRECISE:
                    kept = self._refined(kept, output)
                if kept is not None and np.abs(kept).max() < _ALIKE:  # or it is one entry after all
                    if not (np.abs(found @ kept) > _ALIKE).any():  # refined into a known one
                        found = np.vstack([found, kept])
                    break
                failures += 1
        return found.astype(np.float32)

    def _useful_part(self, way: np.ndarray, output: int) -> np.ndarray | None:
        """A way makes leaps of its entries harder to draw, so it spares those that matter alone."""
        largest = np.argsort(-np.abs(way))[: min(np.count_nonzero(way), _TRIALS // 2 - 1)]
        ways = np.vstack([way, np.eye(len(way))[largest]])
        both = np.resize(np.vstack([ways, -ways]), (_TRIALS, len(way)))[:, None]
        along = (self._plain[0] * both).sum(axis=-1, keepdims=True)

        def effects(length: float) -> np.ndarray:
            """By output, for the way and then for each entry."""
            sizes = self._try(self._plain[0] + (length - along) * both).mean(axis=1)
            return np.maximum(sizes[: len(ways)], sizes[len(ways) : 2 * len(ways)]) + 1e-100

        found = [effects(length) for length in _LEAPS]
        short, usual, far = (own[0, output] / np.median(own[1:, output]) for own in found)
        self.blunt |= bool(usual > _ALONE) and self._needs_luck(way, output)
        kept = way.copy()
        kept[largest[(found[1][1:] > _ALONE * found[1][0]).any(axis=1)]] = 0
        better = usual > 1 / _BETTER and (max(short, usual) > _BETTER or far > _ALONE)
        return kept / np.linalg.norm(kept) if better and np.count_nonzero(kept) > 1 else None

    def _refined(self, way: np.ndarray, output: int) -> np.ndarray:
        """The slope of the effect around a leap. Far more trials tell on it than on a guess."""
        around, slopes = _SPREADS[0] * self._plain * (way != 0), []
        for length in (*_LEAPS[1:], *np.negative(_LEAPS[1:])):
            sizes = self._try(length * way + around)[..., output]
            sizes -= sizes.mean(axis=0)
            slopes.append(np.tensordot(sizes, around, 2) / (np.linalg.norm(sizes) + 1e-100))
        best = max(slopes, key=lambda own: own @ own)
        best /= np.linalg.norm(best) + 1e-100
        return best if abs(best @ way) > _NEAR else way

    def _needs_luck(self, way: np.ndarray, output: int) -> bool:
        """Whether the other components of the noise decide a leap's effect, in the best state."""
        along = (self._plain @ way)[..., None]
        leaps = (self._plain + (sign * _LEAPS[1] - along) * way for sign in (1, -1))
        sizes = np.hstack([self._try(own)[..., output] for own in leaps])
        best = sizes[:, sizes.mean(axis=0).argmax()]
        return bool(best.mean() < _SHARP * np.quantile(best, 0.95))


def _guesses(trials: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The mean and the main axis of the trials that did most, each with how clear it is."""
    spread, entries = trials[0].var(), trials.shape[-1]
    for bar in {sizes.max() / 2, sizes.max() / 100, np.quantile(sizes, 0.9)}:
        hits = trials[(sizes >= bar) & (sizes > 0)][:_MOST_HITS]
        if (count := len(hits)) < _ENOUGH:
            continue
        mean, axis = hits.mean(axis=0), hits[0]
        for _ in range(_POWERS):
            axis = (hits @ axis) @ hits
            axis /= np.linalg.norm(axis)
        chance = np.sqrt(entries / count)  # the size of either, if the trials were any at all
        shift = np.linalg.norm(mean) / np.sqrt(spread) / chance
        stretch = (np.sqrt(np.mean((hits @ axis) ** 2) / spread) - 1) / chance
        for clear, way in (shift, mean), (stretch, axis):
            way = way * (np.abs(way) >= _FAINT * np.abs(way).max())
            if clear > _CLEAR and np.count_nonzero(way) >= _FEWEST:
                yield clear, way / np.linalg.norm(way)
