"""Latent states carried on beyond the data, in time that is proportional to the steps."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.terms.base import Randomness

_VALUES_AT_ONCE = 250_000


class Stretch(NamedTuple):
    """The `states` at some steps in a row, and the one of them, `at`, that each of `rows` needs."""

    rows: Array
    at: Array
    states: Array


# Where each path stands, so that the parts of one long prediction need not all start at the data.
_REACHED: WeakKeyDictionary[Randomness, dict[Hashable, tuple[int, Array, Any]]]
_REACHED = WeakKeyDictionary()


def follow(
    noise: Randomness,
    key: tuple[Hashable, ...],
    start: Array,
    steps: Array,
    shocks: Callable[[np.random.Generator, range], Any],
    advance: Callable[[Array, Array], Array],
) -> Iterator[Stretch]:
    """The states for the rows that lie a positive number of `steps` after the state `start`.

    `shocks` gives one shock for each of some steps, and `advance` the state that a shock leads to.
    The stream `key` is used step by step, so no state depends on which others are wanted.
    """
    rows = np.flatnonzero(steps > 0)
    if not len(rows):
        return
    rows = rows[np.argsort(steps[rows], kind="stable")]
    wanted, reached = steps[rows], _REACHED.setdefault(noise, {})
    if key in reached and reached[key][0] <= wanted[0]:
        step, state, rng = reached.pop(key)
    else:
        step, state, rng = 0, start, noise.stream(*key)
    done = 0
    while done < len(rows):
        count = min(max(1, _VALUES_AT_ONCE // start.size), wanted[-1] - step)
        states = np.empty((count + 1, *start.shape))
        states[0] = state
        for i, shock in enumerate(shocks(rng, range(step + 1, step + count + 1)) if count else ()):
            states[i + 1] = advance(states[i], shock)
        end = int(np.searchsorted(wanted, step + count, side="right"))
        yield Stretch(rows[done:end], wanted[done:end] - step, states)
        step, state, done = step + count, states[-1], end
    reached[key] = step, state, rng
