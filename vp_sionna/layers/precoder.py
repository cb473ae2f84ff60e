"""What all precoders share: options, shapes, factorisation and power normalisation."""

import math
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from vp_sionna import checks
from vp_sionna.lattice.encoding import Encoded, encode_perturbed
from vp_sionna.lattice.factorization import Factors, factorize
from vp_sionna.lattice.qam import Qam
from vp_sionna.lattice.real_form import complex_vector, real_channel, real_vector
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.base import (
    LinkLayer,
    complex_input,
    no_autograph,
    scale,
    static_shape,
    variance_input,
)
from vp_sionna.layers.batching import Batching, Shape, broadcast_leading


class Precoding(NamedTuple):
    """Everything a precoder found. Read the fields by name; more may be added."""

    x: tf.Tensor
    """The transmit vector, [..., M]."""
    gamma: tf.Tensor
    """The power that x was normalised by, [...]."""
    interference: tf.Tensor
    """The variance that regularisation and any stated CSI error add to a user's z, [...]."""
    perturbation: tf.Tensor
    """t as Gaussian integers, [..., U]: the precoder sends s + tau t."""
    leaf_metrics: tf.Tensor
    """|L (s + tau t)|^2 of each leaf that the search kept, [..., leaves]."""
    num_nodes: tf.Tensor
    """The tree nodes visited, [...]."""
    truncated: tf.Tensor
    """Whether the search ran out of its node budget, [...]."""


class FactorRule(NamedTuple):
    """The options that decide the factors. Precoders with equal rules can share them."""

    regularization: float
    csi_error_variance: float
    num_largest: int | None

    def factorize(self, channel: tf.Tensor, no: tf.Tensor) -> Factors:
        num_users = channel.shape[1] // 2
        alpha = self.regularization * num_users * (no + self.csi_error_variance)
        return factorize(channel, alpha, self.num_largest)


class Precoder(LinkLayer):
    """The base of all precoders. A new one implements `search`.

    `x, gamma = precoder(s, h, no)` takes QAM symbols s [..., U], the channel h [..., U, M] and
    the noise variance no (a scalar or [...]). It returns x [..., M] of unit power and
    gamma [...]. Leading axes broadcast, and a channel that is broadcast is factorised once.

    Args:
        num_bits_per_symbol: 2, 4, 6, 8 or 10.
        regularization: alpha = regularization * U * (no + csi_error_variance). 1 is MMSE,
            0 is zero forcing and 2 is the paper's choice.
        csi_error_variance: the variance of the error in each entry of h.
        ordering: "natural", or "sorted" to choose the order of the levels per channel.
        normalization: "vector" for one gamma per vector, or "block" for one gamma over the
            last leading axis.
        precision: "single" or "double"; by default that of s and h.
    """

    modulo = True
    """Whether the receivers must take the modulo."""

    def __init__(
        self,
        *,
        num_bits_per_symbol: int = 2,
        regularization: float = 1.0,
        csi_error_variance: float = 0.0,
        ordering: str = "natural",
        normalization: str = "vector",
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self.num_bits_per_symbol = checks.option("num_bits_per_symbol", num_bits_per_symbol)
        self.regularization = checks.option("regularization", regularization)
        self.csi_error_variance = checks.option("csi_error_variance", csi_error_variance)
        self.ordering = checks.option("ordering", ordering)
        self.normalization = checks.option("normalization", normalization)

    @property
    def tau(self) -> float:
        """The period of the modulo."""
        return Qam(self.num_bits_per_symbol).tau

    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        """Choose t for real `symbols` [K, F, C]; `lower[k]` is row k of L, [k + 1, 1, C]."""
        raise NotImplementedError(f"{type(self).__name__} must implement search(lower, symbols)")

    @no_autograph
    def call(self, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.precode(s, h, no)[:2]

    @no_autograph
    def precode(self, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor | float) -> Precoding:
        """Precode as a call does, and return the details of the search as well."""
        raw = self._precode_unnormalized(s, h, no)
        gamma, interference = raw.gamma, raw.interference
        if self.normalization == "block":
            if gamma.shape.rank == 0:
                raise ValueError(
                    'normalization="block" averages over the last leading axis, and there is '
                    "none; pass s as [..., F, U]"
                )
            gamma, interference = block_mean(gamma), block_mean(interference)
        return raw._replace(
            x=normalize(raw.x, gamma[..., None]),
            gamma=gamma,
            interference=interference + self.csi_error_variance * gamma,
        )

    def compute_output_spec(self, s: Any, h: Any, no: Any) -> tuple[Any, Any]:
        s, h, leading = self._check_inputs(s, h, no)
        complex_type, real_type = self._dtypes(s, h)
        x = keras.KerasTensor((*leading, h.shape[-1]), complex_type.name)
        return x, keras.KerasTensor(leading, real_type.name)

    def _precode_unnormalized(self, s: tf.Tensor, h: tf.Tensor, no: Any) -> Precoding:
        s, h, leading = self._check_inputs(s, h, no)
        complex_type, real_type = self._dtypes(s, h)
        no = variance_input("no", no, real_type)
        batching = Batching(leading, s, h, no)
        channel = real_channel(batching.per_channel(tf.cast(h, complex_type), list(h.shape[-2:])))
        factors = self._rule.factorize(channel, batching.per_channel(no, []))
        encoded = self._encode(factors, real_vector(batching.per_vector(tf.cast(s, complex_type))))
        found = encoded.search
        return Precoding(
            batching.restore_rows(complex_vector(encoded.v)),
            batching.restore(encoded.power),
            batching.restore(encoded.interference),
            batching.restore_rows(complex_vector(found.perturbation)),
            batching.restore_rows(found.leaf_metrics + 0 * encoded.power),
            batching.restore(found.num_nodes),
            batching.restore(found.truncated),
        )

    def _check_inputs(self, s: Any, h: Any, no: Any) -> tuple[Any, Any, Shape]:
        s, h = complex_input("s", s, ("U",)), complex_input("h", h, ("U", "M"))
        if s.shape[-1] != h.shape[-2]:
            hint = "; h looks transposed" if s.shape[-1] == h.shape[-1] else ""
            raise ValueError(
                f"s {list(s.shape)} has {s.shape[-1]} users but h {list(h.shape)} has "
                f"{h.shape[-2]}; pass s as [..., U] and h as [..., U, M]{hint}"
            )
        num_users, num_antennas = checks.link_size(*h.shape[-2:])
        self._check_users(num_users)
        shapes = {"s": tuple(s.shape[:-1]), "h": tuple(h.shape[:-2]), "no": static_shape(no)}
        leading = broadcast_leading(shapes, variances=("no",))
        num_vectors = math.prod(size or 1 for size in leading)
        num_channels = math.prod(size or 1 for size in shapes["h"])
        self._check_working_set(num_vectors, num_channels, num_users, num_antennas)
        return s, h, leading

    def _check_working_set(
        self, num_vectors: int, num_channels: int, num_users: int, num_antennas: int
    ) -> None:
        needed = num_vectors * self._values_per_vector(num_users)
        needed += num_channels * 4 * num_users * (num_users + num_antennas)
        if needed > checks.MAX_WORKING_VALUES:
            raise ValueError(
                f"{num_vectors} vectors need {needed} working values, over the limit of "
                f"{checks.MAX_WORKING_VALUES}; use a smaller batch or a narrower search"
            )

    @property
    def _rule(self) -> FactorRule:
        pivoted = self.ordering == "sorted" and self.modulo
        num_largest = self._num_largest_pivots() if pivoted else None
        return FactorRule(self.regularization, self.csi_error_variance, num_largest)

    def _encode(self, factors: Factors, symbols: tf.Tensor) -> Encoded:
        return encode_perturbed(factors, symbols, self.tau, self.search)

    def _num_largest_pivots(self) -> int:
        """How many first levels of a sorted tree take the largest diagonal of R."""
        return 0

    def _values_per_vector(self, num_users: int) -> int:
        """About how many real values the search holds per vector."""
        return 2 * num_users

    def _check_users(self, num_users: int) -> None:
        """Raise if the options do not suit a link with this many users."""


def check_precoder(precoder: Any) -> Precoder:
    """Return `precoder` if it is one."""
    if not isinstance(precoder, Precoder):
        raise TypeError(f"precoder must be a layer such as vp.FSEPrecoder(), got {precoder!r}")
    return precoder


def block_mean(x: tf.Tensor, axis: int = -1) -> tf.Tensor:
    """`x` with each value replaced by the mean along `axis`."""
    return tf.reduce_mean(x, axis, keepdims=True) + tf.zeros_like(x)


def normalize(v: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
    """v / sqrt(gamma). An all-zero v stays zero."""
    tiny = np.finfo(gamma.dtype.as_numpy_dtype).tiny
    return scale(v, tf.math.rsqrt(tf.where(tf.equal(gamma, 0), tiny, gamma)))
