"""Validates a user's end-to-end model: can it be traced, seeded, and trusted to draw anew?"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.user_code.graph_digest import draws_globally, has_seeded_ops, reads_a_data_set
from vp_sionna.user_code.hidden_state import (
    Frozen,
    frozen_state,
    share_a_cause,
    tf_function_hides_draws,
)

Bits = tuple[tf.Tensor, tf.Tensor]

_SNR_OFFSETS_DB = 0.0, -10.0, -20.0, -30.0, -40.0, -50.0, -60.0
_ENOUGH_ERRORS = 100
# A GPU may add in another order each time, which flips a decision now and then.
_MOST_FLIPPED_SHARE = 0.01
_COMPARED_BATCHES = 6
_SEEDED = "draw from sionna.phy.config.tf_rng, or from layers that the model keeps"
_STORED_CHANNELS = (
    "If it reads stored channels in turn, its draws are not independent either: each point meets "
    "other channels, and the intervals are too narrow. Pick them by random indices from tf_rng, or "
    "sweep the precoder itself with channels=vp.load_channels(...)"
)


class ModelTrial(NamedTuple):
    """The ways to run a model before its sweep starts."""

    label: str
    model: object
    run: Callable[[int, float], Bits]
    """Returns the batch with this number, at so many dB from the sweep's lowest SNR."""
    graph: Callable[[], Graph] | None
    """Returns the graph that the sweep will run. It is None in eager mode."""
    trace_again: Callable[[], Graph]

    @property
    def subject(self) -> str:
        return f"the model {self.label!r}"


def why_it_needs_eager_mode(trial: ModelTrial, asked_mode: str | None) -> str | None:
    """Return what keeps the model from being traced faithfully, if anything does.

    Raises:
        ValueError: If eager mode would not help, or if the user has asked for another mode.
    """
    if trial.graph is None:
        return None
    try:
        frozen = frozen_state(trial.graph(), trial.trace_again, trial.model)
    except (NotImplementedError, AttributeError, TypeError) as error:
        if "numpy" not in str(error).lower() and "SymbolicTensor" not in str(error):
            raise
        fault = f"{trial.subject} computes on tensors with NumPy or Python, which cannot be traced"
    else:
        if frozen is None:
            return None
        fault = frozen.fault(trial.subject)
        if frozen is Frozen.BY_USER:
            raise ValueError(f"{fault}; remove @tf.function, or {_SEEDED}")
    if asked_mode is not None:
        raise ValueError(f'{fault}; use TensorFlow alone and {_SEEDED}, or pass mode="eager"')
    return fault


def check_draws(trial: ModelTrial, eager_fault: str | None) -> str | None:
    """Warn of draws that cannot be seeded or are not independent, in one message for each fault.

    Returns:
        A source that starts anew in each process, so that draws might be counted twice, or None.
    """
    graph = None if trial.graph is None else trial.graph()
    if graph is None and tf_function_hides_draws(lambda: trial.run(0, 0.0), trial.model):
        raise ValueError(
            f"{Frozen.BY_USER.fault(trial.subject)}; remove @tf.function, or {_SEEDED}"
        )
    unseeded = "which the sweep cannot seed per batch, so its counts are not reproducible"
    if graph is not None and reads_a_data_set(graph):
        source = "reads a data set"
        warnings.warn(f"{trial.subject} {source}, {unseeded}. {_STORED_CHANNELS}", stacklevel=1)
        return source

    offset_db, repeats_itself = _run_twice(trial)
    replayed_source = None
    if graph is not None and draws_globally(graph):
        source = "draws from tf.random"
        warnings.warn(f"{trial.subject} {source}, {unseeded}; {_SEEDED}", stacklevel=1)
        if has_seeded_ops(graph):
            replayed_source = source
    elif not repeats_itself:
        replayed_source = "reads a data set or draws from a generator of its own"
        fault = f"{trial.subject} {replayed_source}, {unseeded}"
        if eager_fault is not None:
            fault = f"{eager_fault}. It runs in the slower eager mode, and is not reproducible"
        warnings.warn(f"{fault}; {_SEEDED}. {_STORED_CHANNELS}", stacklevel=1)
    elif eager_fault is not None:
        warnings.warn(f"{eager_fault}, so it runs in the slower eager mode", stacklevel=1)

    if _batch_elements_are_dependent(trial, offset_db):
        warnings.warn(
            f"the elements of a batch of {trial.subject} are not independent, as when they share "
            "one channel, so its intervals are too narrow; draw a channel for each of the "
            "batch_size elements, or sweep with batch_size=1",
            stacklevel=1,
        )
    return replayed_source


def _run_twice(trial: ModelTrial) -> tuple[float, bool]:
    """Return an SNR offset with many errors, and whether the same seed gave the same bits.

    Other channels show only in other errors, so the SNR is lowered until there are many.
    """
    trial.run(0, 0.0)  # A first call may set the model up.
    repeats_itself = True
    for offset_db in _SNR_OFFSETS_DB:
        first, second = trial.run(0, offset_db), trial.run(0, offset_db)
        repeats_itself = repeats_itself and _agree(first, second)
        num_errors = np.count_nonzero(np.not_equal(*second))
        if num_errors >= min(_ENOUGH_ERRORS, np.size(second[0]) / 10):
            break
    return offset_db, repeats_itself


def _agree(first: Bits, second: Bits) -> bool:
    (sent, decided), (sent_again, decided_again) = np.nan_to_num([first, second], nan=-1)
    num_flipped = np.count_nonzero(decided != decided_again)
    num_errors = np.count_nonzero(decided != sent)
    is_close = num_flipped <= _MOST_FLIPPED_SHARE * num_errors
    return bool(is_close and np.array_equal(sent, sent_again))


def _batch_elements_are_dependent(trial: ModelTrial, offset_db: float) -> bool:
    errors = []
    for number in range(_COMPARED_BATCHES):
        is_wrong = np.not_equal(*trial.run(number, offset_db))
        errors.append(is_wrong.reshape(len(is_wrong), -1).sum(1))
    return share_a_cause(np.array(errors))
