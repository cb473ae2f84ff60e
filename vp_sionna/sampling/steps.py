"""Runs the steps of a sub-batch, each as a graph that all points and later sweeps share."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.graphs import GraphCache, shared_graphs
from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.channels.fading import has_users_code
from vp_sionna.sampling import sending
from vp_sionna.sampling.curve import Curve
from vp_sionna.sampling.draws import Draws, has_shared_graphs
from vp_sionna.sampling.scoring import Qams, Transmission
from vp_sionna.sampling.sending import Factored, Unfactored
from vp_sionna.sampling.sizing import SubBatch
from vp_sionna.spec.link import Link

Result = TypeVar("Result")


class Steps(NamedTuple):
    """An uncompiled graph serves sub-batches of any size, so it is traced once.

    Users' code may read static shapes, so it is traced for each size that it meets.
    """

    is_compiled: bool
    own_graphs: GraphCache
    """The cache for graphs that hold a user's object, which may change before a later sweep."""

    def run(self, step: Callable[..., Result], settings: tuple, *inputs: object) -> Result:
        """Run `step(*settings, *inputs)`. The settings are the graph's key."""
        return self._run_shared((step, settings), functools.partial(step, *settings), inputs)

    def draw(
        self,
        step: Callable[..., Result],
        link: Link,
        precision: str,
        seed: int,
        sub_batch: SubBatch,
    ) -> Result:
        """Run `step(link, count, precision, seed, first)`, as `draws.draw` takes them."""
        is_users = has_users_code(link)
        static_count = sub_batch.size if self.is_compiled or is_users else None

        def draw(dynamic_count: tf.Tensor, seed: tf.Tensor, first: tf.Tensor) -> Result:
            return step(link, static_count or dynamic_count, precision, seed, first)

        graphs = shared_graphs if has_shared_graphs(link) else self.own_graphs
        return graphs.run(
            (step, link, precision, static_count, self._form),
            draw,
            tf.constant(sub_batch.size),
            tf.constant(seed, tf.int64),
            tf.constant(sub_batch.first, tf.int64),
            xla=self.is_compiled and not is_users,
            takes_turns=is_users,
        )

    def factorize(self, curve: Curve, draws: Draws, no: tf.Tensor) -> Factored | Unfactored:
        """Return what `curve` sends from."""
        if curve.runs_as_written:
            return Unfactored(draws.known_channel, no)
        return self.run(sending.factorize, (curve.factor_options,), draws.known_channel, no)

    def send(
        self, curve: Curve, qams: Qams, with_llrs: bool, draws: Draws, source: Factored | Unfactored
    ) -> Transmission:
        send = functools.partial(sending.send, curve, qams, with_llrs)
        inputs = draws.pam_indices, source
        if curve.calls_python:
            with standard_rules():
                return send(*inputs)
        if curve.key is not None:
            return self._run_shared((sending.send, curve.key, qams, with_llrs), send, inputs)
        return self.own_graphs.run(
            (sending.send, id(curve), self._form),
            send,
            *inputs,
            xla=self.is_compiled,
            takes_turns=not self.is_compiled,
        )

    @property
    def _form(self) -> str:
        return forms.for_xla() if self.is_compiled else "plain"

    def _run_shared(self, key: Hashable, step: Callable[..., Result], inputs: tuple) -> Result:
        shapes = None
        if not self.is_compiled:
            shapes = tuple(_of_any_size(x) for x in tf.nest.flatten(inputs))
        return shared_graphs.run(
            (key, self._form),
            step,
            *inputs,
            xla=self.is_compiled,
            shapes=shapes,
        )


def _of_any_size(x: tf.Tensor | None) -> tuple[int | None, ...] | None:
    """Return the shape of `x`, with unknown sizes on the axes that run over draws."""
    if x is None:
        return None
    shape = tuple(x.shape)
    is_mask = x.dtype == tf.bool and len(shape) == 2
    if is_mask:
        return None, None
    return (*shape[:-1], None) if shape else ()
