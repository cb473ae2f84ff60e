"""The base of all layers: called as Sionna blocks are called, saved as Keras layers are saved."""

import functools
import inspect
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.layers.building import BuiltOnFirstUse, has_tensors, named_parameters
from vp_sionna.spec import checks, options

register = keras.saving.register_keras_serializable("vp_sionna")

_PRECISIONS = {
    "float32": "single",
    "complex64": "single",
    "float64": "double",
    "complex128": "double",
}


Made = TypeVar("Made")
Method = TypeVar("Method", bound=Callable)


def as_plain_tensorflow(method: Method) -> Method:
    """Run a method without NumPy behaviour, and without AutoGraph.

    The code has no data-dependent Python control flow, and converting it would slow tracing down.
    """
    return cast(Method, tf.autograph.experimental.do_not_convert(standard_rules()(method)))


class LinkLayer(BuiltOnFirstUse):
    """A layer that takes Python numbers as arguments and never narrows its inputs unasked."""

    def __init__(self, *, precision: object = None, **kwargs: object) -> None:
        super().__init__(autocast=False, **kwargs)
        self.precision = chosen_precision(precision, kwargs.get("dtype"))

    def __call__(self, *args: object, **kwargs: object) -> Any:
        names = _positional_names(cast(Hashable, type(self)))
        self._check_keywords(kwargs)
        if len(args) == 1 and len(names) > 1 and names[1] not in kwargs and has_tensors(args[0]):
            args = tuple(cast(Sequence, args[0]))  # Keras's way: layer([s, h, no]).
        if len(args) > len(names):
            raise TypeError(
                f"{type(self).__name__} takes ({', '.join(names)}), got {len(args)} arguments"
            )
        self._build_for(self._by_name(args, kwargs))
        # Keras accepts a value that is not a tensor by keyword only.
        first = [np.asarray(x) if isinstance(x, list | tuple) else x for x in args[:1]]
        return super().__call__(*first, **dict(zip(names[1:], args[1:])), **kwargs)

    def get_config(self) -> dict[str, Any]:
        """Return every constructor argument, read from the attribute of its name."""
        return self._config()

    @tf.autograph.experimental.do_not_convert
    def _check_keywords(self, keywords: Collection[str]) -> None:
        """Raise for a keyword of the call that Keras would refuse with an unclear message."""

    @tf.autograph.experimental.do_not_convert
    def _by_name(self, args: Sequence[object], kwargs: Mapping[str, object]) -> dict[str, object]:
        """Return the arguments of a call by their names, in the order of its parameters."""
        names = _positional_names(cast(Hashable, type(self)))
        given = {**dict(zip(names, args)), **kwargs}
        return {name: given[name] for name in names if name in given} | given

    def _config(self, skipping: Collection[str] = ()) -> dict[str, Any]:
        config = {"name": self.name}
        for owner in type(self).__mro__[: type(self).__mro__.index(LinkLayer) + 1]:
            for name in named_parameters(vars(owner).get("__init__")):
                if name in skipping:
                    continue
                if not hasattr(self, name):
                    raise TypeError(
                        f"{owner.__name__} must keep its argument {name!r} in the attribute "
                        f"self.{name}, or have its own get_config, to be saved or swept"
                    )
                value = getattr(self, name)
                if name in options.OPTIONS and tf.is_tensor(value):  # As while it is trained.
                    value = options.check(name, np.asarray(value).tolist())
                config[name] = tuple(value) if isinstance(value, tuple) else value
        return config

    def _dtypes(self, *inputs: tf.Tensor) -> tuple[tf.DType, tf.DType]:
        """Return the complex and the real type to compute in."""
        has_double_input = any(tf.as_dtype(x.dtype) == tf.complex128 for x in inputs)
        if self.precision == "double" or (self.precision is None and has_double_input):
            return tf.complex128, tf.float64
        return tf.complex64, tf.float32


def chosen_precision(given: object, dtype: object) -> str | None:
    """Return the precision that Sionna's keyword or Keras's asks for."""
    precision = options.check("precision", given)
    if dtype is None:
        return precision
    meant = _PRECISIONS.get(keras.dtype_policies.get(dtype).name)
    if meant is None or precision not in (None, meant):
        warnings.warn(
            f'dtype={dtype!r} has no effect; choose with precision="single" or "double" alone',
            stacklevel=3,
        )
    return precision or meant


def unmirrored(make: Callable[[], Made]) -> Made:
    """Return `make()`, with one copy of its variables even within a distribution strategy's scope.

    XLA cannot reach a mirrored variable. A scope holds for its own thread only.
    """
    if not tf.distribute.has_strategy():
        return make()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(make).result()


@functools.lru_cache(256)
def _positional_names(layer_class: type) -> list[str]:
    """Return the inputs of `call`. An override that takes *args passes them on to its parent's."""
    for owner in layer_class.__mro__:
        if "call" in vars(owner):
            parameters = list(inspect.signature(vars(owner)["call"]).parameters.values())[1:]
            if all(p.kind != p.VAR_POSITIONAL for p in parameters):
                return [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    return []


class RandomLayer(LinkLayer):
    """Draws from a Keras seed generator, which works under XLA and which a sweep can seed."""

    def __init__(self, *, seed: object = None, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.seed = None if seed is None else checks.integer("seed", seed, 0, 2**31 - 1)
        self.seed_generator = unmirrored(functools.partial(keras.random.SeedGenerator, self.seed))

    def _unit_noise(self, like: tf.Tensor) -> tf.Tensor:
        """Return fresh CN(0, 1) values of the shape and type of `like`."""
        shape = tf.concat([[2], tf.shape(like)], 0)
        seed = tf.cast(self.seed_generator.next(), tf.int64)
        if tf.distribute.has_strategy() and (replica := tf.distribute.get_replica_context()):
            seed += tf.cast(replica.replica_id_in_sync_group, tf.int64) * 2**32
        parts = tf.random.stateless_normal(shape, seed, dtype=like.dtype.real_dtype) * 0.5**0.5
        return tf.ensure_shape(tf.complex(parts[0], parts[1]), like.shape)
