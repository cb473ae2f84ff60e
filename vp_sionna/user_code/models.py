"""Validates a user's end-to-end model: can it be traced, seeded, and trusted to draw anew?"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.user_code.hidden_state import (
    FALSE_ALARM_PROBABILITY,
    Frozen,
    chance_of_independence,
    frozen_state,
    share_a_cause,
    tf_function_hides_draws,
)
from vp_sionna.user_code.seeding import HOW_TO_DRAW, Unseeded, find_unseeded

Bits = tuple[tf.Tensor, tf.Tensor]

# A GPU may add in another order each time, which flips a decision now and then.
_MOST_FLIPPED_SHARE = 0.01
# More batches are compared for as long as a shared cause seems likely.
_LEAST_BATCHES, _MOST_BATCHES, _SUSPICIOUS_PROBABILITY = 6, 48, 0.1
_MOST_PLACES = 1000
_STORED_CHANNELS = (
    "If it reads stored channels in turn, its draws are not independent either: each point meets "
    "other channels, and the intervals are too narrow. Pick them by random indices from tf_rng, or "
    "sweep the precoder itself with channels=vp.load_channels(...)"
)


class ModelTrial(NamedTuple):
    """The ways to run a model before its sweep starts."""

    label: str
    model: object
    run: Callable[[int], Bits]
    """Returns the batch with this number, at an SNR with many errors."""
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
            raise ValueError(f"{fault}; remove @tf.function, or {HOW_TO_DRAW}")
    if asked_mode is not None:
        raise ValueError(f'{fault}; pass mode="eager", or use TensorFlow alone and {HOW_TO_DRAW}')
    return fault


def check_draws(trial: ModelTrial, eager_fault: str | None) -> Unseeded | None:
    """Warn of draws that cannot be seeded or are not independent, in one message for each fault.

    Returns:
        The source that cannot be seeded, if there is one.
    """
    graph = None if trial.graph is None else trial.graph()
    if graph is None and tf_function_hides_draws(lambda: trial.run(0), trial.model):
        raise ValueError(
            f"{Frozen.BY_USER.fault(trial.subject)}; remove @tf.function, or {HOW_TO_DRAW}"
        )
    trial.run(0)  # A first call may set the model up.
    batches = [trial.run(0)]
    unseeded = find_unseeded(trial.subject, graph, _agree(batches[0], trial.run(0)))

    sentences = []
    if eager_fault is not None:
        sentences.append(f"{eager_fault}, so it runs in the slower eager mode")
    if unseeded is not None:
        sentences.append(unseeded.warning)
    if unseeded is not None and unseeded.restarts:
        sentences.append(_STORED_CHANNELS)
    if sentences:
        warnings.warn(". ".join([sentences[0], *map(_capitalised, sentences[1:])]), stacklevel=1)
    _warn_of_dependent_errors(trial, batches)
    return unseeded


def _warn_of_dependent_errors(trial: ModelTrial, batches: list[Bits]) -> None:
    """Compare the errors of each batch element, within a batch and from batch to batch."""
    errors = [_errors_by_element(batch) for batch in batches]
    count, chance = _LEAST_BATCHES, _SUSPICIOUS_PROBABILITY
    while count <= _MOST_BATCHES and FALSE_ALARM_PROBABILITY <= chance <= _SUSPICIOUS_PROBABILITY:
        errors += [_errors_by_element(trial.run(number)) for number in range(len(errors), count)]
        count, chance = 2 * count, chance_of_independence(np.transpose(errors)[:_MOST_PLACES])

    if share_a_cause(np.array(errors)):
        warnings.warn(
            f"the elements of a batch of {trial.subject} are not independent, as when they share "
            "one channel, so its intervals are too narrow; draw a channel for each of the "
            "batch_size elements, or sweep with batch_size=1",
            stacklevel=1,
        )
    if chance < FALSE_ALARM_PROBABILITY:
        warnings.warn(
            f"{trial.subject} errs at the same places in batch after batch, as when it uses the "
            "same channels again, so its intervals are too narrow; draw new channels in every "
            "call, or pick stored ones by random indices from sionna.phy.config.tf_rng",
            stacklevel=1,
        )


def _errors_by_element(batch: Bits) -> np.ndarray:
    is_wrong = np.not_equal(*batch)
    return is_wrong.reshape(len(is_wrong), -1).sum(1)


def _capitalised(sentence: str) -> str:
    return sentence[0].upper() + sentence[1:]


def _agree(first: Bits, second: Bits) -> bool:
    (sent, decided), (sent_again, decided_again) = np.nan_to_num([first, second], nan=-1)
    num_flipped = np.count_nonzero(decided != decided_again)
    num_errors = np.count_nonzero(decided != sent)
    is_close = num_flipped <= _MOST_FLIPPED_SHARE * num_errors
    return bool(is_close and np.array_equal(sent, sent_again))
