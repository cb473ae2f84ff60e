"""A precoder from a plain NumPy function."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.base import register
from vp_sionna.layers.numpy_search import NumpySearch
from vp_sionna.layers.own_search import seed_of
from vp_sionna.layers.precoder import Precoder
from vp_sionna.layers.saved_search import SavedSearch, keras_can_save
from vp_sionna.numpy_behavior import standard_rules


@register
class FunctionPrecoder(Precoder):
    """Runs a search that is written in NumPy, with the batch first.

    The search should minimise |L (s + tau t)|^2 over whole t. It runs on the host, so the layer
    cannot be compiled by XLA; a sweep compiles the steps around it. A wrong shape, or a t that is
    not whole, raises a ValueError.

    A saved model holds the function's name and any arguments that `functools.partial` has fixed.
    To load it, name the function in `custom_objects`. Saving raises a TypeError for an argument
    that a file cannot hold, such as a random generator.

    Args:
        search: `search(lower, symbols, tau)` gets the lower triangular L [N, K, K] and the real
            symbols s [N, K] in float64, with K = 2U. It returns t [N, K], or (t, nodes) with the
            nodes that it visited, one number or [N]. If it has an argument `rng`, that is a
            `numpy.random.Generator` seeded by the draws. Fix further arguments with
            `functools.partial`, and plots join its values into one line.

    >>> def no_search(lower, symbols, tau):
    ...     return np.zeros(symbols.shape, int), 0
    >>> x, gamma = FunctionPrecoder(no_search)([0.707 + 0.707j], [[2 + 0j]], 0.0)
    >>> round(float(gamma), 2)
    0.25
    """

    def __init__(self, search: Callable | SavedSearch, **shared: Any) -> None:
        super().__init__(**shared)
        self.supports_jit = False
        if isinstance(search, SavedSearch):
            search = search.search
        self._function = NumpySearch(search)
        # Keras tells saved objects apart by their id, so this one must outlive `get_config`.
        self._saved_search = SavedSearch(search)

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        tree, function = self._tree(lower, symbols, None), self._function
        if forms.tracing_for_xla() and not tf.executing_eagerly():
            raise ValueError(
                f"XLA cannot compile the NumPy search {function.name}; leave out jit_compile=True, "
                'or sweep the model with mode="graph"'
            )
        run, inputs = functools.partial(function.on_tree, self.tau), [*tree[:2], seed_of(tree)]
        if tf.executing_eagerly():
            shifts, nodes = map(tf.constant, run(*map(np.asarray, inputs)))
        else:  # With this constant, the digest of any graph follows the function's code.
            inputs.append(tf.constant(function.digest(tree.num_levels, self.search_qam)))
            shifts, nodes = tf.numpy_function(lambda *x: run(*x[:3]), inputs, [symbols.dtype] * 2)
        shifts = tf.ensure_shape(shifts, symbols.shape)
        return tree.single_leaf(shifts, tf.ensure_shape(nodes, symbols.shape[1:]))

    def values_per_vector(self, num_users: int) -> int:
        return 3 * (2 * num_users) ** 2

    def get_config(self) -> dict[str, Any]:
        options = self._config(skipping=["search"])
        if keras_can_save(self._function.callable):
            return {"search": self._function.callable, **options}
        return {"search": self._saved_search, **options}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FunctionPrecoder":
        if isinstance(config["search"], dict):
            config = config | {"search": keras.saving.deserialize_keras_object(config["search"])}
        return cls(**config)

    def _description(self) -> dict[str, Any]:
        own = {"search": self._function.name, **self._function.settings}
        return own | {name: x for name, x in self.get_config().items() if name != "search"}
