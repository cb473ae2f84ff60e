"""A precoder from a plain NumPy function."""

import functools
from collections.abc import Callable
from typing import cast

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.layers.saved_search import SavedSearch, keras_can_save
from vp_sionna.layers.signatures import show_shared_options
from vp_sionna.precoding.search import seed_of
from vp_sionna.user_code.numpy_search import NumpySearch


@register
class FunctionPrecoder(Precoder):
    r"""A precoder whose search is a NumPy function of your own.

    The function should return integers t that make this metric small:

    .. math::

        \lVert L (s + \tau t) \rVert^2

    `Precoder` defines the symbols. The function runs on the host, so XLA cannot compile this layer.
    A sweep compiles the steps around it. A t that has the wrong shape, or that does not consist of
    integers, raises a ValueError.

    A saved model holds the function's name and any arguments that `functools.partial` has fixed.
    To load the model, name the function in `custom_objects`. Saving raises a TypeError for an
    argument that a file cannot hold, such as a random generator.

    Args:
        search (callable): A function `search(lower, symbols, tau)`. It gets the lower triangular
            L with shape [N, K, K] and the real symbols s with shape [N, K], both in float64. It
            returns t with shape [N, K], or the pair (t, nodes), where nodes is one number or one
            for each vector. If it has an argument `rng`, that is a `numpy.random.Generator` which
            is seeded by the inputs. Fix any further arguments with `functools.partial`.

    Example:
        >>> def no_search(lower, symbols, tau):
        ...     return np.zeros(symbols.shape, int)
        >>> x, gamma = FunctionPrecoder(no_search)(s=[0.707 + 0.707j], h=[[2 + 0j]], no=0.0)
        >>> round(float(gamma), 2)
        0.25
    """

    def __init__(self, search: Callable | SavedSearch, **shared: object) -> None:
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
        else:
            shifts, nodes = tf.numpy_function(run, inputs, [symbols.dtype] * 2)
        shifts = tf.ensure_shape(shifts, symbols.shape)
        return tree.single_leaf(shifts, tf.ensure_shape(nodes, symbols.shape[1:]))

    def values_per_vector(self, num_users: int) -> int:
        return 3 * (2 * num_users) ** 2

    def get_config(self) -> dict[str, object]:
        options = self._config(skipping=["search"])
        if keras_can_save(self._function.callable):
            return {"search": self._function.callable, **options}
        return {"search": self._saved_search, **options}

    @classmethod
    def from_config(cls, config: dict[str, object]) -> "FunctionPrecoder":
        options = dict(config)
        search = options.pop("search")
        if isinstance(search, dict):
            search = keras.saving.deserialize_keras_object(search)
        return cls(cast(Callable, search), **options)

    def _description(self) -> dict[str, object]:
        own = {"search": self._function.name, **self._function.settings}
        return own | {name: x for name, x in self.get_config().items() if name != "search"}


show_shared_options(FunctionPrecoder)
