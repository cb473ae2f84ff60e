"""The base of all precoders. It checks the inputs and calls `precoding.pipeline.precode`."""

import functools
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import is_op_by_op
from vp_sionna.backend.numpy_behavior import users_rules
from vp_sionna.lattice.tree import SearchResult, Tree, as_matrix
from vp_sionna.layers import constellation, inputs
from vp_sionna.layers.base import LinkLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import Shape, TensorLike
from vp_sionna.layers.signatures import show_shared_options
from vp_sionna.precoding import fast_calls, pipeline
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.precoding.search import Search
from vp_sionna.spec import checks
from vp_sionna.spec import options as declared
from vp_sionna.spec.qam import Qam
from vp_sionna.user_code import overrides

Kind = TypeVar("Kind", bound=type["Precoder"])


class _UnlessShaped:
    """Is True except on a shaped link. Unlike a property, it lets a subclass assign a value."""

    def __get__(self, precoder: "Precoder | None", kind: type) -> bool:
        return precoder is None or precoder.receiver != "shaped"


class Precoder(LinkLayer):
    r"""The base class of all precoders, which are called as `x, gamma = precoder(s, h, no)`.

    A precoder writes the link in real numbers, with K = 2U symbols for U users, and factorises the
    regularised channel. Its `search` then chooses a vector t of integers that makes the transmit
    power small, and the layer scales the result to a power of 1:

    .. math::

        \begin{bmatrix} H^T \\ \sqrt{\alpha} I \end{bmatrix}
        = \begin{bmatrix} Q_1 \\ Q_2 \end{bmatrix} R, \qquad L = R^{-T}

    .. math::

        t \approx \arg\min_{t \in \mathbb{Z}^K} \lVert L (s + \tau t) \rVert^2

    .. math::

        v = Q_1 L (s + \tau t), \qquad \gamma = \lVert v \rVert^2, \qquad x = v / \sqrt{\gamma}

    Gradients reach s and h, with t held fixed. To write a precoder of your own, implement `search`
    and keep each constructor argument in an attribute of the same name.

    Source: Section II of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user MIMO
    Systems", Journal of Communications and Networks.

    Example:
        >>> import vp_sionna as vp
        >>> s = vp.QAMMapper()(np.zeros([5, 7, 4]))  # 5 blocks of 7 vectors for 2 users
        >>> h = np.tile(np.eye(2, 3) + 0j, [5, 1, 1, 1])  # One channel per block, with 3 antennas
        >>> x, gamma = vp.THPPrecoder()(s, h, 0.1)
        >>> tuple(x.shape), tuple(gamma.shape)
        ((5, 7, 3), (5, 7))
    """

    modulo: bool = cast(bool, _UnlessShaped())
    """Whether the receivers must take the modulo."""
    has_floor: bool | None = None
    """Set this to False to promise importance sampling that the search has no error floor."""
    _short_name: str | None = None
    _filters_only = False  # The built-in linear precoders have no search to call.
    _searches_vary = False  # The sphere encoder takes more steps for some vectors than for others.

    def __init__(self, **keywords: object) -> None:
        given = {name: keywords.pop(name, x.default) for name, x in declared.SHARED.items()}
        super().__init__(**keywords)
        for name, value in given.items():
            setattr(self, name, declared.check(name, value))
        declared.check_receiver(self.receiver, self.normalization)
        if not self._perturbs:
            self._set_own_options()

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        overrides.adopt_private_hooks(cls)
        overrides.wrap_entries(cls, _as_entry)

    def __call__(self, *args: object, **kwargs: object) -> Any:
        with overrides.running(self):
            return super().__call__(*args, **kwargs)

    @property
    def search_qam(self) -> Qam:
        """The constellation. Of several it is the largest, whose period the search uses."""
        return Qam(int(np.max(self.num_bits_per_symbol)))

    @property
    def tau(self) -> float:
        """The period of the modulo. With a QAM per user, it is that of the largest QAM alone."""
        return self.search_qam.tau

    @as_plain_tensorflow
    def call(
        self,
        s: TensorLike,
        h: TensorLike,
        no: TensorLike | None = None,
        *,
        user_no: TensorLike | None = None,
        user_gains: TensorLike | None = None,
        return_interference: bool = False,
        return_power: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        if "precode" in overrides.overridden(self):
            sent = self._run_overridden_precode(s, h, no, user_no=user_no, user_gains=user_gains)
        else:
            with_details = return_interference or return_power
            sent = self._precode(s, h, no, user_no, user_gains, with_details)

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
        self,
        s: TensorLike,
        h: TensorLike,
        no: TensorLike | None = None,
        *,
        user_no: TensorLike | None = None,
        user_gains: TensorLike | None = None,
    ) -> Precoding:
        """Precode as a call does, and return a `Precoding` with t and further details.

        A functional Keras model cannot use this method. It calls the layer instead, with
        `return_interference=True` and `return_power=True` for what the receivers need.

        Raises:
            TypeError: If a subclass overrides `call` alone and changes the outputs of its parent
                there, so that the details are unknown.
        """
        inputs.refuse_keras_tensors(s, h, no, user_no, user_gains)
        if not overrides.is_running(self):
            per_user = _without_none(user_no=user_no, user_gains=user_gains)
            build_for(self, s, h, no, **per_user)
            entries = overrides.overridden_entries(self)
            if entries and "precode" not in entries:
                return self._precode_by_overridden_call(s, h, no, **per_user)
        return self._precode(s, h, no, user_no, user_gains, with_details=True)

    def _precode(
        self,
        s: TensorLike,
        h: TensorLike,
        no: TensorLike | None,
        user_no: TensorLike | None,
        user_gains: TensorLike | None,
        with_details: bool,
    ) -> Precoding:
        given = s, h
        repeat = functools.partial(self._precode, s, h, no, user_no, user_gains, with_details=True)
        options, search = options_of(self), search_for_call(self)
        s, h, _ = self._check_inputs(options, s, h, no, user_no, user_gains)
        constellation.warn_of_foreign_symbols(s, options.num_bits_per_symbol)
        complex_type, real_type = self._dtypes(s, h)
        noise = inputs.user_noise(no, user_no, real_type)
        gains, may_leave_out = inputs.user_gains(options, user_gains, real_type)

        sent = fast_calls.run(
            pipeline.precode,
            options,
            search,
            (tf.cast(s, complex_type), tf.cast(h, complex_type), noise, gains),
            may_tile=True,
            may_leave_out=may_leave_out,
            has_gamma_per_user=_has_gamma_per_user(options, user_no, user_gains),
            with_details=with_details,
        )

        self.note_truncated(sent.truncated)
        # Later checks ask whether a subclass has altered x, and whether the receiver matches.
        overrides.note_parent_call(overrides.ParentCall(*given, sent, repeat))
        constellation.mark(sent.gamma, self, source=self)
        return sent

    # The hooks, which a subclass may override.

    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        """Choose t for F vectors on each of C channels.

        For unequal users both inputs come scaled, so that the period `self.tau` serves all. An
        override may have a third argument `rng`. It is seeded by the inputs, and has the methods
        `normal`, `uniform` and `make_seeds` of `tf.random.Generator`.

        Args:
            lower (list of tf.Tensor): `lower[k]` is row k of L up to its diagonal, with shape
                [k + 1, 1, C].
            symbols (tf.Tensor): The real symbols, with shape [K, F, C].

        Returns:
            The integers t with shape [K, F, C] in any real type, the pair (t, nodes), or a
            `SearchResult`.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement search(lower, symbols)")

    def num_largest_pivots(self) -> int:
        """Return the number of first levels on which the search tries every candidate.

        With `ordering="sorted"`, these levels get the largest diagonal entries of R, and the others
        get the smallest. FSE returns p.
        """
        return 0

    def values_per_vector(self, num_users: int) -> int:
        """Return about how many real values the search holds per vector, to size its batches."""
        return 2 * num_users

    def check_users(self, num_users: int) -> None:
        """Raise an error if the options do not suit a link with this many users."""
        checks.user_count("num_bits_per_symbol", self.num_bits_per_symbol, num_users)
        checks.user_count("user_gains", self.user_gains, num_users)

    def note_truncated(self, truncated: tf.Tensor) -> None:
        """Receive, after each call, a flag for each vector whose search was cut short."""

    # What Keras and pickle need.

    def compute_output_spec(
        self,
        s: TensorLike,
        h: TensorLike,
        no: TensorLike | None = None,
        *,
        user_no: TensorLike | None = None,
        user_gains: TensorLike | None = None,
        return_interference: bool = False,
        return_power: bool = False,
        **inputs_of_override: object,
    ) -> tuple[keras.KerasTensor, ...]:
        options = options_of(self)
        symbols, channel, leading = self._check_inputs(options, s, h, no, user_no, user_gains)
        complex_type, real_type = self._dtypes(symbols, channel)
        per_user = (*leading, symbols.shape[-1])
        gamma_shape = per_user if _has_gamma_per_user(options, user_no, user_gains) else leading
        outputs = [
            keras.KerasTensor((*leading, channel.shape[-1]), complex_type.name),
            constellation.mark(keras.KerasTensor(gamma_shape, real_type.name), self, self),
        ]
        if return_interference:
            outputs.append(keras.KerasTensor(per_user, real_type.name))
        if return_power:
            outputs.append(keras.KerasTensor(per_user, real_type.name))
        return tuple(outputs)

    def __reduce__(self) -> tuple:
        # Keras would pickle by registered name, which a script's own precoder lacks on a worker.
        return _rebuild, (
            type(self),
            self.get_config(),
            self.get_weights(),
            self.get_build_config(),
        )

    # What follows is internal.

    @property
    def _perturbs(self) -> bool:
        """Whether t can differ from 0, which `modulo` does not show on a shaped link."""
        if self.receiver != "shaped":
            return self.modulo
        return bool(vars(self).get("modulo", type(self).modulo))

    def _tree(self, lower: list[tf.Tensor], symbols: tf.Tensor, num_candidates: int | None) -> Tree:
        """Return the arguments of `search` in the form that the algorithms in `lattice/` take."""
        return Tree(as_matrix(lower), symbols, self.tau, num_candidates, self.reduction)

    def _set_own_options(self, **own: object) -> None:
        short_name = self._short_name or "mmse"  # A user's linear precoder has MMSE's options.
        for name, value in own.items():
            setattr(self, name, declared.check(name, value, short_name))
        if not overrides.overridden(self):
            values = {name: getattr(self, name) for name in declared.defaults(short_name)}
            declared.warn_of_idle(short_name, values, declared.idle_in_layer(short_name, values))

    def _description(self) -> dict[str, object]:
        """Return the options that a results file records."""
        return self.get_config()

    @tf.autograph.experimental.do_not_convert
    def _check_keywords(self, keywords: Collection[str]) -> None:
        overrides.check_output_keywords(type(self).__name__, self.call, keywords)

    def _check_inputs(
        self, options: Options, s: TensorLike, h: TensorLike, *per_user: TensorLike | None
    ) -> tuple[tf.Tensor, tf.Tensor, Shape]:
        """Return s and h as tensors, and the leading axes of all inputs."""
        symbols, channel = inputs.symbols_and_channel(s, h)
        num_users, num_antennas = channel.shape[-2:]
        self.check_users(num_users)
        leading = inputs.leading_axes(options, symbols, channel, *per_user)
        values = self.values_per_vector(num_users)
        inputs.check_memory(values, leading, channel.shape[:-2], num_users, num_antennas)
        return symbols, channel, leading

    @users_rules()
    def _run_overridden_precode(
        self, s: TensorLike, h: TensorLike, no: TensorLike | None, **per_user: TensorLike | None
    ) -> Precoding:
        """Pass on only what was given, as the override may take no more than (s, h, no)."""
        return self.precode(s, h, no, **_without_none(**per_user))

    def _precode_by_overridden_call(
        self, s: TensorLike, h: TensorLike, no: TensorLike | None, **per_user: TensorLike
    ) -> Precoding:
        """Return what the call sends, with the details of the parent's call that it passes on."""
        with overrides.parent_calls() as calls, users_rules():
            x, gamma, *_ = self(s, h, no, **per_user)
        for call in calls:
            if call.sent.x is x and call.sent.gamma is gamma:
                return call.with_details()._replace(x=x, gamma=gamma)
        raise TypeError(
            f"{type(self).__name__} overrides call and does not return its parent's x and gamma, "
            "so precode cannot tell the details of what it sends; call the layer instead, or move "
            "the override from call to precode"
        )


overrides.remember_members(Precoder)
show_shared_options(Precoder)


def build_for(precoder: Precoder, *args: object, **kwargs: object) -> None:
    """Build a subclass as a call with these arguments would. Its `build` may set options."""
    precoder._build_for(precoder._by_name(args, kwargs))


def options_of(precoder: Precoder) -> Options:
    """Return the options that the layer has now, frozen for the steps of precoding."""
    values = {name: getattr(precoder, name) for name in declared.SHARED}
    # Keras wraps the lists and tuples that it is given, and a wrapper is no safe key.
    values |= {name: tuple(x) for name, x in values.items() if isinstance(x, list | tuple)}
    return Options(
        **values,
        perturbs=precoder._perturbs,
        tau=precoder.tau,
        num_largest_pivots=precoder.num_largest_pivots(),
    )


def search_of(precoder: Precoder) -> Search:
    """Return the layer's search. That of an unchanged built-in class has a key."""
    return Search(
        function=None if precoder._filters_only else precoder.search,
        name=type(precoder).__name__,
        key=_search_key(precoder) if overrides.is_original(precoder) else None,
        values_per_vector=precoder.values_per_vector,
        varies_in_length=precoder._searches_vary,
    )


def search_for_call(precoder: Precoder) -> Search:
    """As `search_of`, but eager calls of an inherited search may use the parent's graphs."""
    search = search_of(precoder)
    if search.key is None and is_op_by_op():
        return search._replace(key=_search_key(precoder))
    return search


def _search_key(precoder: Precoder) -> tuple[object, ...] | None:
    """Return all that decides what a built-in search computes, or None for a user's search."""
    if precoder._short_name is None or not overrides.has_original_search(precoder):
        return None
    _, own_options = declared.PRECODERS[precoder._short_name]
    return overrides.original_class(precoder), *(getattr(precoder, name) for name in own_options)


def built_in(short_name: str) -> Callable[[Kind], Kind]:
    """Declare a class as the precoder of that name in `spec.options.PRECODERS`.

    This promises that its options alone decide what it computes, and that its search serves a batch
    of unknown size. Its graphs are then shared, and sweeps do not validate it.
    """

    def declare(kind: Kind) -> Kind:
        kind._short_name = short_name
        overrides.remember_members(kind)
        show_shared_options(kind, short_name)
        return register(kind)

    return declare


def _has_gamma_per_user(options: Options, *per_user_inputs: TensorLike | None) -> bool:
    return options.has_unequal_users or any(x is not None for x in per_user_inputs)


def _without_none(**values: TensorLike | None) -> dict[str, TensorLike]:
    return {name: x for name, x in values.items() if x is not None}


def _as_entry(method: Callable, name: str) -> Callable:
    """Mark the time within an override, and let `precode` build the layer as a call does."""

    @functools.wraps(method)
    def entry(self: Precoder, *args: object, **kwargs: object) -> object:
        if name == "precode" and not overrides.is_running(self):
            build_for(self, *args, **kwargs)
        with overrides.running(self):
            return method(self, *args, **kwargs)

    return entry


def _rebuild(
    kind: type[Precoder],
    config: dict[str, object],
    weights: list[np.ndarray],
    build_config: dict[str, object] | None = None,
) -> Precoder:
    precoder = kind.from_config(config)
    if build_config:
        precoder.build_from_config(build_config)
    precoder.set_weights(weights)
    return precoder
