"""Validates a user's function of the channels: a `spatial_corr` or a `csi`."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.user_code.hidden_state import frozen_state, share_a_cause

_NUM_CALLS, _NUM_CHANNELS = 16, 64
_ROUNDING = 1e-4
_FIXES = {
    "spatial_corr": "draw one value per channel with tf.random, whose shape begins with "
    "tf.shape(h)[0], or make the channels beforehand and pass "
    "channels=vp.load_channels(h, 'batch,user,antenna')",
    "csi": "give it an argument rng and draw from that, in a shape that begins with "
    "tf.shape(h)[0], or make the estimates beforehand and pass vp.load_channels(..., known=...)",
}

ChannelFunction = Callable[[tf.Tensor], tf.Tensor]


def trace(function: ChannelFunction, num_users: int, num_antennas: int) -> Graph:
    """Return the graph of `function` for a batch of channels."""
    channels = tf.TensorSpec([_NUM_CHANNELS, num_users, num_antennas], tf.complex64)
    # A new lambda each time keeps TensorFlow from reusing the trace.
    return tf.function(lambda h: function(h), autograph=False).get_concrete_function(channels)


def check_independence(
    setting: str, function: ChannelFunction, code: object, num_users: int, num_antennas: int
) -> None:
    """Raise if `function`, which runs the user's `code`, makes the channels dependent."""
    phases = np.arange(num_users * num_antennas).reshape(num_users, num_antennas) ** 2
    copies = tf.constant([np.exp(1j * phases)] * _NUM_CHANNELS, tf.complex64)
    trace_again = functools.partial(trace, function, num_users, num_antennas)
    traced, fix = trace_again(), _FIXES[setting]
    if frozen := frozen_state(traced, trace_again, code):
        raise ValueError(f"{frozen.fault(setting)}; {fix}")

    calls = np.array([traced(copies) for _ in range(_NUM_CALLS)])
    if not np.abs(calls - calls[:1]).max() > _ROUNDING * np.abs(calls).max():
        return
    user_powers, last_entry = np.sum(np.abs(calls) ** 2, -1), calls[..., -1, -1]
    features = [*np.moveaxis(user_powers, -1, 0), last_entry.real, last_entry.imag]
    if any(map(share_a_cause, features)):
        raise ValueError(
            f"{setting} draws a random value that all channels of a call share, so they are not "
            f"independent and the intervals would be too narrow; {fix}"
        )
