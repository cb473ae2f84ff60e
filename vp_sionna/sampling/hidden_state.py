"""Finds state in users' code that a sweep cannot seed, or that tracing would freeze.

Tracing runs Python once. A NumPy random number, a counter or a row of an array then becomes a
constant, and every batch repeats it. Each test here repeats something and compares the results.
"""

import pickle
import random
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import tensorflow as tf

from vp_sionna.channels import correlation
from vp_sionna.sampling.digest import digest_of, reachable
from vp_sionna.spec.link import Link

# A GPU may add in another order each time, which flips a decision now and then.
_MOST_FLIPPED_SHARE = 0.01
_PROBE_CHANNELS = 64
_PYTHON_GENERATORS = np.random.Generator, np.random.RandomState, random.Random

Graph: TypeAlias = tf.types.experimental.ConcreteFunction
Bits = tuple[tf.Tensor, tf.Tensor]


def tracing_freezes_state(traced: Graph, trace: Callable[[], Graph], code: object) -> bool:
    """Whether tracing the user's `code` again gives another graph than `traced`.

    Two coin flips can agree, so a Python generator that moves counts too.
    """
    generators = [item for item in reachable(code) if isinstance(item, _PYTHON_GENERATORS)]
    for _ in range(2):  # The first trace may differ because it builds the layers.
        before, again = _states(generators), trace()
        if digest_of(again, []) == digest_of(traced, []) and _states(generators) == before:
            return False
        traced = again
    return True


def _states(generators: list) -> bytes:
    states = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    for generator in generators:
        if isinstance(generator, np.random.Generator):
            states.append(generator.bit_generator.state)
        elif isinstance(generator, np.random.RandomState):
            states.append(generator.get_state())
        elif not isinstance(generator, random.SystemRandom):
            states.append(generator.getstate())
    return pickle.dumps(states)


def repeats_itself(run: Callable[[float], Bits], snrs_db: list[float]) -> bool:
    """Whether a model gives the same bits whenever `run` gives it the same seed.

    Other channels show only in other errors, so the SNRs are tried until one has many.
    """
    run(snrs_db[0])  # A first call may set the model up.
    for snr_db in snrs_db:
        first, second = run(snr_db), run(snr_db)
        if not _agree(first, second):
            return False
        if np.count_nonzero(np.not_equal(*second)) * _MOST_FLIPPED_SHARE >= 1:
            break
    return True


def _agree(first: Bits, second: Bits) -> bool:
    (sent, decided), (sent_again, decided_again) = np.nan_to_num([first, second], nan=-1)
    num_flipped = np.count_nonzero(decided != decided_again)
    num_errors = np.count_nonzero(decided != sent)
    is_close = num_flipped <= _MOST_FLIPPED_SHARE * num_errors
    return bool(is_close and np.array_equal(sent, sent_again))


def check_spatial_corr(link: Link) -> None:
    """Raise if a `spatial_corr` of the user's gives channels that are not independent draws."""
    if not correlation.is_foreign(link.spatial_corr):
        return
    shape = _PROBE_CHANNELS, link.num_users, link.num_antennas
    one_channel = np.exp(1j * np.arange(shape[1] * shape[2]) ** 2).reshape(shape[1:])
    copies = tf.constant(np.broadcast_to(one_channel, shape), tf.complex64)

    def trace() -> Graph:
        function = tf.function(
            lambda h: correlation.correlate(link.spatial_corr, h), autograph=False
        )
        return function.get_concrete_function(copies)

    fix = (
        "draw one value per channel with tf.random, whose shape begins with tf.shape(h)[0], or "
        "make the channels beforehand and pass channels=vp.ChannelSet(h)"
    )
    traced = trace()
    if tracing_freezes_state(traced, trace, link.spatial_corr):
        raise ValueError(
            "spatial_corr uses NumPy's or Python's random numbers, or other Python state, which "
            f"tracing would freeze into one sample for all channels; {fix}"
        )
    calls = np.array([traced(copies) for _ in range(_PROBE_CHANNELS // 4)])
    tolerance = 1e-4 * np.abs(calls).max()
    varies_by_call = np.abs(calls - calls[:1]).max() > tolerance
    varies_by_channel = np.abs(calls - calls[:, :1]).max() > tolerance
    if varies_by_call and not varies_by_channel:
        raise ValueError(
            "spatial_corr changes from call to call but treats all channels of a call alike, so "
            f"they are not independent and the intervals would be too narrow; {fix}"
        )
