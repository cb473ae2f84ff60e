"""A loop over a batch of searches, which narrows the batch as the searches end."""

from collections.abc import Callable
from typing import TypeVar

import tensorflow as tf

from vp_sionna.backend import forms

_NARROWING, _NUM_NARROWINGS = 4, 3

State = TypeVar("State", bound=tuple)


def while_busy(
    is_busy: Callable[[State], tf.Tensor],
    step: Callable[[State, Callable[[State], tf.Tensor]], State],
    state: State,
    narrowings: int = _NUM_NARROWINGS,
) -> State:
    """Repeat `step` on a `state` of searches, which run along its last axis, until none is busy.

    A few need far more steps than the rest. Whenever three quarters have ended, the remainder
    moves to a narrower batch. Besides the state, `step` gets the condition of this loop, for one of
    its own. The host waits for a GPU each time that it asks that condition.
    """
    size = tf.size(state[0]) if state[0].shape[0] is None else state[0].shape[0]
    width = (size + _NARROWING - 1) // _NARROWING if narrowings else 0

    def busy(state: State) -> tf.Tensor:
        return tf.cast(is_busy(state), tf.float32)

    def goes_on(state: State) -> tf.Tensor:
        return tf.reduce_sum(busy(state)) > tf.cast(width, tf.float32)

    (state,) = tf.while_loop(goes_on, lambda state: (step(state, goes_on),), (state,))
    if not narrowings:
        return state
    if forms.tracing_for_xla():  # Its shapes are static, so ended searches fill the batch up.
        lanes = tf.math.top_k(busy(state), width).indices
    else:
        lanes = tf.where(is_busy(state))[:, 0]

    def put_back(old: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
        if old.dtype == tf.int64:  # A GPU would scatter these on the host.
            return tf.cast(put_back(tf.cast(old, tf.float64), tf.cast(new, tf.float64)), tf.int64)
        updated = tf.tensor_scatter_nd_update(tf.transpose(old), lanes[:, None], tf.transpose(new))
        return tf.transpose(updated)

    narrow = tf.nest.map_structure(lambda field: tf.gather(field, lanes, axis=-1), state)
    return tf.nest.map_structure(put_back, state, while_busy(is_busy, step, narrow, narrowings - 1))
