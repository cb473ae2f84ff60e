"""What all precoders share: options, shapes, factorisation and power normalisation."""

import math
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.complexity import factor_values
from vp_sionna.lattice.encoding import Encoded, encode_perturbed
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.power import normalize, squared
from vp_sionna.lattice.real_form import complex_vector, real_channel, real_vector
from vp_sionna.lattice.rule import FactorRule
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers import constellation
from vp_sionna.layers.base import LinkLayer, no_autograph
from vp_sionna.layers.batching import Batching, broadcast_leading
from vp_sionna.layers.eager import traced_when_eager
from vp_sionna.layers.inputs import (
    Shape,
    complex_input,
    gain_input,
    leading_of_per_user,
    noise_axes,
    user_noise,
)
from vp_sionna.spec import checks, names, options
from vp_sionna.spec.qam import Qam

# Subclasses may override a hook under its private name, and must not be ignored for it.
_PRIVATE_HOOKS = {
    "_num_largest_pivots": "num_largest_pivots",
    "_values_per_vector": "values_per_vector",
    "_check_users": "check_users",
}


class Precoding(NamedTuple):
    """Everything a precoder found. Read the fields by name; more may be added."""

    x: tf.Tensor
    """The transmit vector, [..., M]."""
    gamma: tf.Tensor
    """A user multiplies y by its root: [...], or [..., U] for unequal users."""
    interference: tf.Tensor
    """`user_interference` in the shape of gamma, so for equal users their mean."""
    perturbation: tf.Tensor
    """t as Gaussian integers, [..., U]: the precoder sends s + tau t."""
    leaf_metrics: tf.Tensor
    """|L (s + tau t)|^2 of each leaf that the search kept, [..., leaves]."""
    num_nodes: tf.Tensor
    """The tree nodes visited, [...]."""
    truncated: tf.Tensor
    """Whether the search ran out of its node budget, [...]."""
    user_interference: tf.Tensor = None
    """The variance that regularisation and any stated CSI error add to each z, [..., U]."""


class Precoder(LinkLayer):
    """The base of all precoders. A new one implements `search`; docs/extending.md has the hooks.

    `x, gamma = precoder(s, h, no)` takes QAM symbols s [..., U], the channel h [..., U, M] and
    the noise variance no (a scalar or [...]). It returns x [..., M] of unit power and
    gamma [...]. Leading axes broadcast, and a channel that is broadcast is factorised once.

    A call also takes `user_no` [..., U] in place of no, `user_gains` [..., U], and
    `return_interference=True` for `Precoding.user_interference` as a third output. If the users
    differ in gain, noise or constellation, gamma is [..., U].

    Args:
        num_bits_per_symbol: 2, 4, 6, 8 or 10, or a list with one of them per user.
        regularization: alpha = regularization * U * (no + csi_error_variance). 1 is MMSE,
            0 is zero forcing and 2 is the paper's choice.
        csi_error_variance: the variance of the error in each entry of h.
        ordering: "natural", or "sorted" to choose the order of the levels per channel.
        normalization: "vector" for one gamma per vector, or "block" for one gamma over the
            last leading axis.
        power_allocation: "equal_snr" for one amplitude at all users, or "equal_power" for
            amplitudes that follow each user's channel gain.
        user_gains: a further factor on each user's amplitude.
        reduction: "none", or "lll" to search a reduced basis. t is then unbounded, and T counts
            the children nearest to the ideal one.
        precision: "single" or "double"; by default that of s and h.
    """

    modulo = True
    """Whether the receivers must take the modulo."""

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
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self.num_bits_per_symbol = options.check("num_bits_per_symbol", num_bits_per_symbol)
        self.regularization = options.check("regularization", regularization)
        self.csi_error_variance = options.check("csi_error_variance", csi_error_variance)
        self.ordering = options.check("ordering", ordering)
        self.normalization = options.check("normalization", normalization)
        self.power_allocation = options.check("power_allocation", power_allocation)
        self.user_gains = options.check("user_gains", user_gains)
        self.reduction = options.check("reduction", reduction)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for private, public in _PRIVATE_HOOKS.items():
            if private in vars(cls):
                setattr(cls, public, vars(cls)[private])

    @property
    def search_qam(self) -> Qam:
        """The constellation; of several, the largest, to whose period the others are scaled."""
        return Qam(int(np.max(self.num_bits_per_symbol)))

    @property
    def tau(self) -> float:
        """The period of the modulo."""
        return self.search_qam.tau

    @no_autograph
    def call(
        self,
        s: tf.Tensor,
        h: tf.Tensor,
        no: Any = None,
        *,
        user_no: Any = None,
        user_gains: Any = None,
        return_interference: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        if return_interference or not names.is_built_in(self):
            # Only what was given, as an override of `precode` may take no more than (s, h, no).
            per_user = {"user_no": user_no, "user_gains": user_gains}
            sent = self.precode(s, h, no, **{k: v for k, v in per_user.items() if v is not None})
        else:
            sent = self._precode(s, h, no, user_no, user_gains, is_brief=True)
        return (sent.x, sent.gamma, sent.user_interference)[: 2 + return_interference]

    @no_autograph
    def precode(
        self, s: Any, h: Any, no: Any = None, *, user_no: Any = None, user_gains: Any = None
    ) -> Precoding:
        """Precode as a call does, and return the details of the search as well."""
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
    ) -> tuple[Any, ...]:
        s, h, leading = self._check_inputs(s, h, no, user_no, user_gains)
        complex_type, real_type = self._dtypes(s, h)
        per_user = (*leading, s.shape[-1])
        gamma_shape = per_user if self.has_user_axis(user_no, user_gains) else leading
        return (
            keras.KerasTensor((*leading, h.shape[-1]), complex_type.name),
            constellation.mark(keras.KerasTensor(gamma_shape, real_type.name), self),
            keras.KerasTensor(per_user, real_type.name),
        )[: 2 + return_interference]

    def __reduce__(self) -> Any:
        # Keras would pickle by registered name, which a script's own precoder lacks on a worker.
        return _rebuild, (type(self), self.get_config(), self.get_weights())

    # The hooks: what a subclass may override.

    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        """Choose t for real `symbols` [K, F, C]; `lower[k]` is row k of L, [k + 1, 1, C]."""
        raise NotImplementedError(f"{type(self).__name__} must implement search(lower, symbols)")

    def num_largest_pivots(self) -> int:
        """How many first levels of a sorted tree take the largest diagonal of R."""
        return 0

    def values_per_vector(self, num_users: int) -> int:
        """About how many real values the search holds per vector."""
        return 2 * num_users

    def check_users(self, num_users: int) -> None:
        """Raise if the options do not suit a link with this many users."""
        checks.user_count("num_bits_per_symbol", self.num_bits_per_symbol, num_users)
        checks.user_count("user_gains", self.user_gains, num_users)

    # The stages, for links that do a part of the work themselves: the OFDM layer and the sweep.

    @property
    def factor_rule(self) -> FactorRule:
        """How to factorise a channel for `encode_factored`."""
        is_pivoted = self.ordering == "sorted" and self.modulo
        return FactorRule(
            self.regularization,
            self.csi_error_variance,
            self.num_largest_pivots() if is_pivoted else None,
            self.power_allocation == "equal_power",
            self.user_gains and tuple(self.user_gains),
            self._periods,
            self.reduction == "lll" and self.modulo,
        )

    def encode_factored(self, factors: Factors, symbols: tf.Tensor) -> Encoded:
        """Search and filter the real `symbols` [K, F, C]."""
        return encode_perturbed(factors, symbols, self.tau, self.search, self._periods)

    def user_amplitudes(self, h: tf.Tensor, user_gains: tf.Tensor | None) -> tf.Tensor | None:
        """Each user's amplitude [..., U] on the channel h [..., U, M]; None for all ones."""
        powers = tf.reduce_sum(squared(h), -1)
        own = self.factor_rule.amplitudes(
            self.per_block(powers, -2) if h.shape.rank > 2 else powers
        )
        if own is None or user_gains is None:
            return user_gains if own is None else own
        return own * user_gains

    @traced_when_eager(1, 2, 1, 1)
    def precode_unnormalized(
        self, s: tf.Tensor, h: tf.Tensor, noise: tf.Tensor, amplitudes: tf.Tensor | None
    ) -> Precoding:
        """v as x and |v|^2 as gamma, for checked inputs and `noise` [..., 1] or [..., U]."""
        batching = Batching(s, h, noise, *[amplitudes] * (amplitudes is not None))
        noise = batching.per_user(noise)
        factors = self.factor_rule.factorize(
            real_channel(batching.per_channel(h, list(h.shape[-2:]))),
            noise[0] if noise.shape[0] == 1 else noise,
            None if amplitudes is None else batching.per_user(amplitudes),
        )
        encoded = self.encode_factored(factors, real_vector(batching.per_vector(s)))
        found, interference = encoded.search, batching.restore_rows(encoded.interference)
        return Precoding(
            batching.restore_rows(complex_vector(encoded.v)),
            batching.restore(encoded.power),
            interference,
            batching.restore_rows(complex_vector(found.perturbation)),
            batching.restore_rows(found.leaf_metrics + 0 * encoded.power),
            batching.restore(found.num_nodes),
            batching.restore(found.truncated),
            interference,
        )

    def note_truncated(self, truncated: tf.Tensor) -> None:
        """Told after each call which searches were cut short."""

    def per_block(self, powers: tf.Tensor, axis: int) -> tf.Tensor:
        """`powers` as the receivers know them: as they are, or their mean over a block's `axis`."""
        if self.normalization == "vector":
            return powers
        return tf.reduce_mean(powers, axis, keepdims=True) + tf.zeros_like(powers)

    def has_user_axis(self, *per_user_inputs: Any) -> bool:
        """Whether these options and inputs make the users unequal, so that each has a gamma."""
        is_given = any(value is not None for value in (self.user_gains, *per_user_inputs))
        is_mixed = isinstance(self.num_bits_per_symbol, tuple)
        return is_given or is_mixed or self.power_allocation == "equal_power"

    def working_values(
        self, num_vectors: int, num_channels: int, num_users: int, num_antennas: int
    ) -> int:
        """About how many real values a call holds. Raises if that is beyond the limit."""
        needed = num_vectors * self.values_per_vector(num_users)
        needed += num_channels * factor_values(num_users, num_antennas)
        if needed > checks.MAX_WORKING_VALUES:
            raise ValueError(
                f"{num_vectors} vectors need {needed} working values, over the limit of "
                f"{checks.MAX_WORKING_VALUES}; use a smaller batch or a narrower search"
            )
        return needed

    def _precode(
        self, s: Any, h: Any, no: Any, user_no: Any, user_gains: Any, is_brief: bool
    ) -> Precoding:
        s, h, _ = self._check_inputs(s, h, no, user_no, user_gains)
        constellation.warn_of_foreign_symbols(s, self.num_bits_per_symbol)
        complex_type, real_type = self._dtypes(s, h)
        sent = self._precode_checked(
            tf.cast(s, complex_type),
            tf.cast(h, complex_type),
            user_noise(no, user_no, real_type),
            None if user_gains is None else gain_input("user_gains", user_gains, real_type),
            has_user_axis=self.has_user_axis(user_no, user_gains),
            is_brief=is_brief,
        )
        self.note_truncated(sent.truncated)
        constellation.mark(sent.gamma, self)
        return sent

    @traced_when_eager(1, 2, 1, 1)
    def _precode_checked(
        self,
        s: tf.Tensor,
        h: tf.Tensor,
        noise: tf.Tensor,
        user_gains: Any,
        *,
        has_user_axis: bool,
        is_brief: bool,
    ) -> Precoding:
        """If `is_brief`, with None for the details, so that a graph need not compute them."""
        amplitudes = self.user_amplitudes(h, user_gains)
        raw = self.precode_unnormalized(s, h, noise, amplitudes)
        power = self.per_block(raw.gamma, -1)[..., None]
        gammas = power / (
            tf.ones(s.shape[-1], power.dtype) if amplitudes is None else amplitudes**2
        )
        x, gamma = normalize(raw.x, power), gammas if has_user_axis else power[..., 0]
        if is_brief:
            return Precoding(x, gamma, None, None, None, None, raw.truncated)
        each = self.per_block(raw.user_interference, -2) + self.csi_error_variance * gammas
        interference = each if has_user_axis else tf.reduce_mean(each, -1)
        return raw._replace(x=x, gamma=gamma, interference=interference, user_interference=each)

    @property
    def _periods(self) -> tuple[float, ...] | None:
        if not (self.modulo and isinstance(self.num_bits_per_symbol, tuple)):
            return None
        return tuple(Qam(bits).tau / self.tau for bits in self.num_bits_per_symbol)

    def _check_inputs(
        self, s: Any, h: Any, no: Any, user_no: Any, user_gains: Any
    ) -> tuple[Any, Any, Shape]:
        s, h = complex_input("s", s, ("U",)), complex_input("h", h, ("U", "M"))
        if s.shape[-1] != h.shape[-2]:
            hint = "; h looks transposed" if s.shape[-1] == h.shape[-1] else ""
            raise ValueError(
                f"s {list(s.shape)} has {s.shape[-1]} users but h {list(h.shape)} has "
                f"{h.shape[-2]}; pass s as [..., U] and h as [..., U, M]{hint}"
            )
        num_users, num_antennas = checks.link_size(*h.shape[-2:])
        self.check_users(num_users)
        others = noise_axes(no, user_no, num_users)
        if user_gains is not None:
            others["user_gains"] = leading_of_per_user("user_gains", user_gains, num_users)
        shapes = {"s": tuple(s.shape[:-1]), "h": tuple(h.shape[:-2]), **others}
        leading = broadcast_leading(shapes, variances=tuple(others))
        if self.normalization == "block" and not leading:
            raise ValueError(
                'normalization="block" averages over the last leading axis, and there is '
                "none; pass s as [..., F, U]"
            )
        num_vectors, num_channels = (math.prod(n or 1 for n in x) for x in (leading, shapes["h"]))
        self.working_values(num_vectors, num_channels, num_users, num_antennas)
        return s, h, leading


def _rebuild(kind: type[Precoder], config: dict[str, Any], weights: list[np.ndarray]) -> Precoder:
    precoder = kind.from_config(config)
    precoder.set_weights(weights)
    return precoder
