"""The base of all precoders: the shared options, the call, and the hooks for a subclass."""

import contextlib
import contextvars
import inspect
import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.encoding import Encoded, encode_perturbed
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.tree import SearchResult, Tree
from vp_sionna.layers import constellation, stages
from vp_sionna.layers.base import LinkLayer, as_plain_tensorflow
from vp_sionna.layers.inputs import (
    Shape,
    gain_input,
    may_leave_out,
    precoder_inputs,
    refuse_keras_tensors,
    user_noise,
)
from vp_sionna.layers.own_search import run_override
from vp_sionna.layers.stages import Precoding
from vp_sionna.numpy_behavior import users_rules
from vp_sionna.spec import checks, options
from vp_sionna.spec.qam import Qam

_PLAIN = int, float, str, tuple, type(None)
# Subclasses may override a hook under its private name, and must not be ignored for it.
_PRIVATE_HOOKS = {
    "_num_largest_pivots": "num_largest_pivots",
    "_values_per_vector": "values_per_vector",
    "_check_users": "check_users",
}
_record: contextvars.ContextVar[list[Precoding]] = contextvars.ContextVar("record")


@contextlib.contextmanager
def recording() -> Iterator[list[Precoding]]:
    """Collects what the built-in steps return meanwhile, to show what an override has inherited."""
    token = _record.set([])
    try:
        yield _record.get()
    finally:
        _record.reset(token)


class _UnlessShaped:
    """True but for a shaped link. Unlike a property, it lets a subclass assign its own value."""

    def __get__(self, precoder: Any, kind: type) -> bool:
        return precoder is None or precoder.receiver != "shaped"


class Precoder(LinkLayer):
    """The base of all precoders: `x, gamma = precoder(s, h, no)`.

    It factorises [H^T; sqrt(alpha) I] = [Q1; Q2] R, has `search` choose whole numbers t for a small
    |L (s + tau t)|^2 with L = R^-T, and sends

        v = Q1 L (s + tau t),  gamma = |v|^2,  x = v / sqrt(gamma).

    Leading axes broadcast, last axis first, and a channel that is broadcast is factorised once.
    Gradients reach s and h with t held fixed. A new precoder implements `search`, and keeps each
    constructor argument in an attribute of the same name.

    Args:
        num_bits_per_symbol: 2, 4, 6, 8 or 10, or a list with one of them per user.
        regularization: alpha = regularization * U * (no + csi_error_variance). 1 is MMSE,
            0 is zero forcing and 2 is the paper's choice.
        csi_error_variance: the variance of the error in each entry of h.
        ordering: the order of the levels. "natural" takes all real parts first, "user" goes user
            by user as textbook THP does, and "sorted" chooses per channel.
        normalization: "vector" for one gamma per vector, or "block" for one gamma over the
            last leading axis.
        power_allocation: "equal_snr" for one amplitude at all users, "equal_power" for
            amplitudes that follow each user's channel gain, or "balanced" to give weak users about
            the power that RZF gives them.
        user_gains: a further factor on each user's amplitude. A user with 0 is not scheduled:
            it is neither served nor protected, and its gamma is 0.
        reduction: "none", or "lll" to search a reduced basis. t is then unbounded, and T counts
            the children nearest to the ideal one.
        receiver: "classic", or "shaped" for a gamma [..., U] that makes z unbiased over the block.
            It needs normalization="block". Take no modulo then, and use `ShapedDemapper`.
        precision: "single" or "double"; by default that of s and h.

    Call args:
        s: QAM symbols, [..., U].
        h: the channel as the transmitter knows it, [..., U, M].
        no: the noise variance, a scalar or [...] with every leading axis.
        user_no: each user's, [..., U], in place of `no`.
        user_gains: as the option, [..., U].
        return_interference: add `Precoding.user_interference` as a third output.
        return_power: add `Precoding.power`, which `ShapedDemapper` takes, as the last output.

    Returns:
        x [..., M] of unit power, and gamma [...]. If the users differ in gain, noise or
        constellation, gamma is [..., U]. Both are NaN where the channel cannot be served.

    Raises:
        ValueError: for an option out of range, shapes that do not fit, or a negative `no`.

    >>> import vp_sionna as vp
    >>> s, h = vp.QAMMapper()(np.zeros([5, 7, 4])), np.tile(np.eye(2, 3) + 0j, [5, 1, 1, 1])
    >>> [tuple(output.shape) for output in vp.THPPrecoder()(s, h, 0.1)]
    [(5, 7, 3), (5, 7)]
    """

    modulo: Any = _UnlessShaped()
    """Whether the receivers must take the modulo."""
    has_floor: bool | None = None
    """False promises importance sampling that the search serves any nearly singular channel."""
    _short_name: str | None = None
    """What a sweep calls a built-in precoder."""
    _searches_vary = False
    """Whether a batch waits for its longest search, so that small tiles would wait often."""

    def __init__(
        self,
        *,
        num_bits_per_symbol: Any = 2,
        regularization: float = 1.0,
        csi_error_variance: float = 0.0,
        ordering: str = "natural",
        normalization: str = "vector",
        power_allocation: str = "equal_snr",
        user_gains: Any = None,
        reduction: str = "none",
        receiver: str = "classic",
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        arguments = locals()
        shared = {name: arguments[name] for name in options.defaults() if name != "precision"}
        for name, value in shared.items():
            setattr(self, name, options.check(name, value))
        options.check_receiver(self.receiver, self.normalization)
        if not self._perturbs:
            self._set_own_options()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for private, public in _PRIVATE_HOOKS.items():
            if private in vars(cls):
                setattr(cls, public, vars(cls)[private])
        if cls.__module__.startswith("vp_sionna."):
            _show_shared_options(cls)

    @property
    def search_qam(self) -> Qam:
        """The constellation; of several, the largest, to whose period the others are scaled."""
        return Qam(int(np.max(self.num_bits_per_symbol)))

    @property
    def tau(self) -> float:
        """The period of the modulo. With a QAM per user, it is that of the largest QAM alone."""
        return self.search_qam.tau

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Only an override of `call` knows what it sends, so no output can be added on its behalf.
        for keyword in sorted(kwargs.keys() & {"return_interference", "return_power"}):
            parameters = inspect.signature(self.call).parameters.values()
            if not any(p.name == keyword or p.kind == p.VAR_KEYWORD for p in parameters):
                raise TypeError(
                    f"{type(self).__name__}.call does not take {keyword}; give it **kwargs and "
                    "pass them on to super().call, or override precode in its place"
                )
        return super().__call__(*args, **kwargs)

    @as_plain_tensorflow
    def call(
        self,
        s: tf.Tensor,
        h: tf.Tensor,
        no: Any = None,
        *,
        user_no: Any = None,
        user_gains: Any = None,
        return_interference: bool = False,
        return_power: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        if return_interference or return_power or not self._identity():
            # Only what was given, as an override of `precode` may take no more than (s, h, no).
            per_user = {"user_no": user_no, "user_gains": user_gains}
            given = {name: x for name, x in per_user.items() if x is not None}
            with users_rules():
                sent = self.precode(s, h, no, **given)
        else:
            sent = self._precode(s, h, no, user_no, user_gains, is_brief=True)
        outputs = [sent.x, sent.gamma]
        if return_interference:
            outputs.append(sent.user_interference)
        if return_power:
            if sent.power is None:
                raise ValueError(
                    f"return_power=True needs a power, but {type(self).__name__}.precode gives "
                    "None; set that field, or return super().precode(...)._replace(...)"
                )
            outputs.append(sent.power)
        return tuple(outputs)

    @as_plain_tensorflow
    def precode(
        self, s: Any, h: Any, no: Any = None, *, user_no: Any = None, user_gains: Any = None
    ) -> Precoding:
        """Precode as a call does, and return a `Precoding`.

        A functional model cannot call this. It calls the layer, with `return_interference=True`
        and `return_power=True` for what the receivers need.
        """
        refuse_keras_tensors(s, h, no, user_no, user_gains)
        return self._precode(s, h, no, user_no, user_gains, is_brief=False)

    def compute_output_spec(
        self,
        s: Any,
        h: Any,
        no: Any = None,
        *,
        user_no: Any = None,
        user_gains: Any = None,
        return_interference: bool = False,
        return_power: bool = False,
    ) -> tuple[Any, ...]:
        s, h, leading = self._check_inputs(s, h, no, user_no, user_gains)
        complex_type, real_type = self._dtypes(s, h)
        per_user = (*leading, s.shape[-1])
        gamma_shape = per_user if stages.has_user_axis(self, user_no, user_gains) else leading
        outputs = [
            keras.KerasTensor((*leading, h.shape[-1]), complex_type.name),
            constellation.mark(keras.KerasTensor(gamma_shape, real_type.name), self, self),
        ]
        if return_interference:
            outputs.append(keras.KerasTensor(per_user, real_type.name))
        if return_power:
            outputs.append(keras.KerasTensor(per_user, real_type.name))
        return tuple(outputs)

    def __reduce__(self) -> Any:
        # Keras would pickle by registered name, which a script's own precoder lacks on a worker.
        return _rebuild, (type(self), self.get_config(), self.get_weights())

    # The hooks: what a subclass may override.

    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        """Choose t for F vectors on each of C channels.

        `symbols` is real, [K, F, C], and `lower[k]` is row k of L up to its diagonal,
        [k + 1, 1, C]. For unequal users both come scaled, so that `self.tau` serves all.

        An override returns t [K, F, C] of any real type, (t, nodes), or a `SearchResult`. If it has
        an argument `rng`, that is seeded by the draws, and has the methods `normal`, `uniform` and
        `make_seeds` of `tf.random.Generator`.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement search(lower, symbols)")

    def num_largest_pivots(self) -> int:
        """How many first levels of a sorted tree take the largest diagonal of R."""
        return 0

    def values_per_vector(self, num_users: int) -> int:
        """About how many real values the search holds per vector. Batches are cut to fit."""
        return 2 * num_users

    def check_users(self, num_users: int) -> None:
        """Raise if the options do not suit a link with this many users."""
        checks.user_count("num_bits_per_symbol", self.num_bits_per_symbol, num_users)
        checks.user_count("user_gains", self.user_gains, num_users)

    def note_truncated(self, truncated: tf.Tensor) -> None:
        """Told after each call which searches were cut short."""

    # What follows is internal.

    @property
    def _perturbs(self) -> bool:
        """False for a linear precoder."""
        if self.receiver != "shaped":
            return self.modulo
        return bool(vars(self).get("modulo", type(self).modulo))

    def encode_factored(self, factors: Factors, symbols: tf.Tensor) -> Encoded:
        """Search and filter the real `symbols` [K, F, C]."""

        def own_search(lower: tf.Tensor, symbols: tf.Tensor) -> SearchResult:
            return run_override(self.search, type(self).__name__, self._tree(lower, symbols, None))

        search = own_search if "search" in self._overridden() else self.search
        return encode_perturbed(factors, symbols, self.tau, search, stages.periods(self))

    def _tree(self, lower: Any, symbols: tf.Tensor, num_candidates: int | None) -> Tree:
        """For the built-in searches, which get L whole unless an override passes its rows on."""
        if not tf.is_tensor(lower):
            lower = tf.stack(
                [tf.pad(x[:, 0], [[0, len(lower) - x.shape[0]], [0, 0]]) for x in lower]
            )
        return Tree(lower, symbols, self.tau, num_candidates, self.reduction)

    def _set_own_options(self, **own: Any) -> None:
        short_name = self._short_name or "mmse"  # A user's linear precoder has MMSE's options.
        for name, value in own.items():
            setattr(self, name, options.check(name, value, short_name))
        if not self._overridden():
            values = {name: getattr(self, name) for name in options.defaults(short_name)}
            options.warn_of_idle(short_name, values, options.idle_in_layer(short_name, values))

    def _description(self) -> dict[str, Any]:
        """The options that a results file records."""
        return self.get_config()

    def _identity(self) -> tuple | None:
        """Its class and options if they say all there is to know, so that graphs can be shared."""
        if "_short_name" not in vars(type(self)) or self._overridden():
            return None
        values = [getattr(self, name) for name in options.defaults(self._short_name)]
        if not all(isinstance(x, _PLAIN) for x in values):
            return None  # Such as a variable that is being trained.
        return type(self), *(tuple(x) if isinstance(x, tuple) else x for x in values)

    def _precode(
        self, s: Any, h: Any, no: Any, user_no: Any, user_gains: Any, is_brief: bool
    ) -> Precoding:
        s, h, _ = self._check_inputs(s, h, no, user_no, user_gains)
        constellation.warn_of_foreign_symbols(s, self.num_bits_per_symbol)
        complex_type, real_type = self._dtypes(s, h)
        sent = stages.precode(
            self,
            tf.cast(s, complex_type),
            tf.cast(h, complex_type),
            user_noise(no, user_no, real_type),
            None if user_gains is None else gain_input("user_gains", user_gains, real_type),
            is_per_user=stages.has_user_axis(self, user_no, user_gains),
            is_brief=is_brief,
            may_leave_out=may_leave_out(self, user_gains),
        )
        self.note_truncated(sent.truncated)
        _record.get([]).append(sent)
        constellation.mark(sent.gamma, self, self)
        return sent

    def _check_inputs(self, *inputs: Any) -> tuple[Any, Any, Shape]:
        s, h, leading = precoder_inputs(self, *inputs)
        counts = (math.prod(n or 1 for n in axes) for axes in (leading, h.shape[:-2]))
        stages.working_values(self, *counts, *h.shape[-2:])
        return s, h, leading


def _show_shared_options(kind: Any) -> None:
    """List what a built-in precoder takes as **shared in its signature and its docstring."""
    if "__init__" in vars(kind):
        signature, values = inspect.signature(kind.__init__), options.defaults(kind._short_name)
        *own, rest = signature.parameters.values()
        shared = [
            inspect.Parameter(x, rest.KEYWORD_ONLY, default=values[x]) for x in options.defaults()
        ]
        kind.__init__.__signature__ = signature.replace(
            parameters=[*own, *shared, rest.replace(name="kwargs")]
        )
    if kind.__doc__:  # Python may have been told to drop it.
        common = inspect.cleandoc(Precoder.__doc__ or "").partition("Args:")[2].partition(">>>")[0]
        text, mark, example = inspect.cleandoc(kind.__doc__).partition(">>>")
        text = text.rstrip() + "\n\nArgs:" * ("Args:" not in text)
        kind.__doc__ = text + common + mark + example


def _rebuild(kind: type[Precoder], config: dict[str, Any], weights: list[np.ndarray]) -> Precoder:
    precoder = kind.from_config(config)
    precoder.set_weights(weights)
    return precoder
