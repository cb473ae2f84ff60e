"""The receivers of an OFDM downlink."""

import dataclasses
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, wrap_axes
from vp_sionna.layers import constellation
from vp_sionna.layers.base import as_plain_tensorflow, register
from vp_sionna.layers.inputs import (
    TensorLike,
    broadcast_leading,
    complex_input,
    static_shape,
    variance_input,
)
from vp_sionna.layers.ofdm.base import GridLayer
from vp_sionna.layers.ofdm.layout import GridLayout, StreamManagement
from vp_sionna.layers.ofdm.pattern import ResourceGrid
from vp_sionna.layers.precoder import Precoder, options_of
from vp_sionna.receiving.demapping import unscheduled
from vp_sionna.receiving.despreading import Pilots
from vp_sionna.receiving.error_power import classic_error_power, shaped_estimates
from vp_sionna.receiving.leakage import Transmitter
from vp_sionna.receiving.pilots import Equalized, KnownSearch, equalize
from vp_sionna.spec import checks
from vp_sionna.spec.qam import user_qams

_Y_AXES = ("num_rx", "num_rx_ant", "num_ofdm_symbols", "fft_size")


@dataclasses.dataclass(frozen=True)
class _GroupedPilots:
    layout: GridLayout
    subband_size: int | None
    pilots: Pilots


@register
class OFDMModuloReceiver(GridLayer):
    r"""Receives a grid from `OFDMPrecoder`, in place of Sionna's channel estimator and equaliser.

    It is called as `z, no_eff = layer(y, no)`, which needs a precoder with `normalization="block"`.
    The layer estimates each stream's gain g from the pilots. It also fits a phase that is linear in
    the OFDM symbol l and the subcarrier k, which covers a terminal's phase, frequency and timing
    offsets:

    .. math::

        z_{l,k} = \frac{y_{l,k}}{g \, e^{j (\phi + \omega l + \theta k)}} \bmod \tau

    It leaves out the modulo after a linear precoder, and after one with `receiver="shaped"`. It
    measures no_eff from the pilots and from the scatter of z, so no_eff includes interference that
    `no` does not state. Do not pass a shaped receiver a higher `no` than the precoder got, because
    it also uses the power of z to find the gain.

    Where streams share pilot elements through a cover code or cyclic shifts, the layer first adds
    up each group of pilots over which they are orthogonal. Any other pilot is a group of its own.
    The phase must change by less than 180 degrees between a stream's closest groups, over time and
    within one OFDM symbol. That allows a frequency offset of 1.6 kHz with pilots on symbols 2 and
    11 at a spacing of 30 kHz. A single group in time shows no frequency offset, and adjacent pilot
    symbols show one only in weak noise. The layer ignores an offset that is too small to tell from
    noise, and it tracks nothing else in time.

    The layer also tracks the gain over frequency, wherever the pilots show that it varies and the
    data do not refute that. It does so if the precoder has `receiver="shaped"`, or any of the
    options for unequal users. A terminal with several antennas equalises them together if that is
    clearly better than treating them separately.

    Each call reads the grid's `pilot_pattern.pilots`. A traced function keeps the pilots that it
    was traced with, and returns NaN if they are a variable that has changed since.

    Source: This receiver is part of vp_sionna, and is not in the FSE paper.

    Args:
        resource_grid (sionna.phy.ofdm.ResourceGrid): The grid. All streams must have the same pilot
            mask.
        stream_management (sionna.phy.mimo.StreamManagement): The streams, which must be the same
            for both OFDM layers. Each receive antenna is one stream, and each receiver listens to
            one transmitter.
        precoder (Precoder): The transmitter's precoder, from which the receiver reads the options.
            A receiver that was loaded from a file has its own copy.
        subband_size (int or None): The number of subcarriers over which the gain is constant, as in
            NR's precoding resource group. Each subband gets its own g and phase. Subbands start at
            the lowest used subcarrier, and guard and DC carriers do not count. Defaults to None,
            which is the whole grid.

    Call args:
        y (complex): The received grid, with shape [batch, num_rx, num_rx_ant, num_ofdm_symbols,
            fft_size].
        no (float): The noise variance. It is a scalar, or has shape [batch], [batch, num_rx] or
            [batch, num_rx, num_rx_ant].
        gamma (float or None): The power scale from `OFDMPrecoder`. Passing it makes the receiver
            ideal: it then uses no pilots, and follows no offset and no subband's phase.
            Defaults to None.
        interference (float or None): The residual interference from `OFDMPrecoder`, for an ideal
            receiver. Defaults to None.

    Outputs:
        z (complex): The estimate of the data symbols, with shape [batch, num_tx,
            num_streams_per_tx, num_data_symbols]. If a batch element has an input that is not
            finite, all its outputs are NaN.
        no_eff (float): The variance of the error in z, with the same shape. A stream with a gamma
            of 0 gets z = 0 and no_eff = inf.

    Raises:
        ValueError: If the shapes do not fit the grid, the grid's pilot mask has changed, a
            subband lacks a pilot of some stream, or the precoder has a gamma per vector that you
            do not pass.

    Example:
        >>> import numpy as np
        >>> from sionna import phy
        >>> import vp_sionna as vp
        >>> grid = phy.ofdm.ResourceGrid(
        ...     num_ofdm_symbols=4, fft_size=8, subcarrier_spacing=30e3, num_streams_per_tx=2,
        ...     pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1],
        ... )
        >>> streams = phy.mimo.StreamManagement(np.ones([2, 1], int), 2)
        >>> thp = vp.THPPrecoder(normalization="block")
        >>> s = vp.QAMMapper()(np.zeros([1, 1, 2, 48]))
        >>> x = phy.ofdm.ResourceGridMapper(grid)(s)
        >>> h = np.eye(2, dtype="complex64").reshape(1, 2, 1, 1, 2, 1, 1).repeat(8, -1)
        >>> x_precoded, _ = vp.OFDMPrecoder(grid, streams, thp)(x, h, 1e-4)
        >>> y = phy.channel.ApplyOFDMChannel()(x_precoded, h)
        >>> z, no_eff = vp.OFDMModuloReceiver(grid, streams, thp)(y, 1e-4)
        >>> np.allclose(z, s, atol=0.01)
        True
    """

    def __init__(
        self,
        resource_grid: ResourceGrid | GridLayout,
        stream_management: StreamManagement | None,
        precoder: Precoder,
        *,
        subband_size: int | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(resource_grid, stream_management, precoder, **kwargs)
        # As an attribute, Keras would save and train the precoder as a part of this layer.
        self._precoder = lambda: precoder
        self.subband_size = subband_size
        self._grouped: _GroupedPilots | None = None
        if subband_size is not None:
            self._pilots()

    def __getattr__(self, name: str) -> Any:
        """These two are the precoder's, unless they are set on this layer."""
        if name in ("num_bits_per_symbol", "modulo"):
            return getattr(self._precoder(), name)
        return super().__getattribute__(name)

    @as_plain_tensorflow
    def call(
        self,
        y: tf.Tensor,
        no: TensorLike,
        gamma: TensorLike | None = None,
        interference: TensorLike | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y, layout = self._check_inputs(y, no, gamma, interference), self._layout
        complex_type, real_type = self._dtypes(y)
        no = self._stream_noise(no, y.shape[:3], real_type)[..., None]
        y = layout.by_stream(tf.cast(y, complex_type))
        qams = user_qams(self.num_bits_per_symbol, layout.num_streams)
        spacing = tf.constant([[qam.spacing] for qam in qams], real_type)
        tau = tf.constant([[qam.tau] for qam in qams], real_type)

        def on_data(name: str, grid: tf.Tensor) -> tf.Tensor:
            grid = variance_input(name, grid, real_type, allow_nan=True)
            return layout.take(
                grid if grid.shape.rank == 5 else grid[:, :, None], layout.data_elements
            )

        known = 0.0 if interference is None else on_data("interference", interference)
        heard = layout.take(y, [*layout.data_elements, *layout.pilot_elements])
        if gamma is None:
            is_left_out = self._hears_no_pilots(heard[..., len(layout.data_elements) :])
            # Plain pilots stand in, as no estimate could be made from zeros.
            stand_in = tf.constant(layout.plain_elements, complex_type)
            elements = tf.where(is_left_out, stand_in, heard)
            z, no_eff = self._by_pilots(elements, no, known, spacing, tau)
            if self._pattern is not None:
                is_outdated = self._pattern.differs_from(layout.pilots)
                no_eff = tf.where(is_outdated, tf.constant(np.nan, real_type), no_eff)
        else:
            has_own, gamma = len(static_shape(gamma)) == 5, on_data("gamma", gamma)
            is_left_out = tf.equal(gamma, 0) & has_own
            z = scale(layout.take(y, layout.data_elements), tf.sqrt(gamma))
            no_eff = gamma * no + known
        if self.modulo:
            z = wrap_axes(z, tau)
        # The choices and maxima above can hide a NaN, and one spoils the estimates of the rest.
        sums = (tf.reduce_sum(x, [1, 2, 3], True) for x in (abs(heard), abs(z) + no_eff + known))
        spoilt = tf.where(tf.math.is_finite(sum(sums)), tf.zeros([], real_type), np.nan)
        z = tf.where(is_left_out, tf.zeros_like(z), z) + tf.complex(spoilt, spoilt)
        no_eff = unscheduled(no_eff + spoilt + tf.zeros_like(z, real_type), is_left_out)
        return constellation.mark(z, self, self._precoder()), no_eff

    def compute_output_spec(
        self,
        y: keras.KerasTensor,
        no: TensorLike,
        gamma: TensorLike | None = None,
        interference: TensorLike | None = None,
    ) -> tuple[keras.KerasTensor, ...]:
        y, layout = self._check_inputs(y, no, gamma, interference), self._layout
        shape = (y.shape[0], layout.num_tx, layout.num_streams, len(layout.data_elements))
        z, no_eff = (keras.KerasTensor(shape, dtype.name) for dtype in self._dtypes(y))
        return constellation.mark(z, self, self._precoder()), no_eff

    def get_config(self) -> dict[str, object]:
        self._read_pilots()
        return {**super().get_config(), "subband_size": self._checked_subband_size()}

    def _read_pilots(self) -> None:
        """Take the pilots that the grid has now, as Sionna's mapper sends those."""
        if self._pattern is not None:
            self._layout = self._layout.with_pilots(self._pattern.pilots())

    def _checked_subband_size(self) -> int | None:
        if self.subband_size is None:
            return None
        return checks.integer("subband_size", self.subband_size, 1)

    def _pilots(self) -> Pilots:
        """Return the pilots with their groups, which are sought again only after a change."""
        layout, size, known = self._layout, self._checked_subband_size(), self._grouped
        if known is None or (known.layout, known.subband_size) != (layout, size):
            known = self._grouped = _GroupedPilots(layout, size, layout.grouped_pilots(size))
        return known.pilots

    def _precoder_config(self) -> dict[str, object]:
        # Serialising the precoder itself would mark it in the file as a shared object.
        kind = type(self._precoder())
        return {
            "module": kind.__module__,
            "class_name": kind.__name__,
            "config": keras.saving.serialize_keras_object(self._precoder().get_config()),
            "registered_name": keras.saving.get_registered_name(kind),
        }

    def _hears_no_pilots(self, heard: tf.Tensor) -> tf.Tensor:
        """Return the streams that the precoder leaves out, or whose pilots arrive as zeros."""
        layout, gains = self._layout, self._precoder().user_gains or [1]
        is_zero = tf.equal(heard, 0) | (layout.pilots == 0)
        return tf.reduce_all(is_zero, -1, keepdims=True) | np.equal(gains, 0)[:, None]

    def _by_pilots(
        self,
        elements: tf.Tensor,
        no: tf.Tensor,
        known: tf.Tensor | float,
        spacing: tf.Tensor,
        tau: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return z and its measured error power, from the data and then the pilot `elements`."""
        layout, precoder, pilots = self._layout, self._precoder(), self._pilots()
        by_receiver = [-1, layout.num_rx, layout.antennas_per_receiver]
        no = tf.reshape(no + tf.zeros_like(elements[..., :1], no.dtype), by_receiver)
        grid = pilots.subbands.place(tf.reshape(elements, [*by_receiver, elements.shape[-1]]))
        spacings, taus = (
            tf.reshape(tf.tile(x, [layout.num_tx, 1]), [*by_receiver[1:], 1])
            for x in (spacing, tau)
        )
        regularization = tf.cast(precoder.regularization, no.dtype)
        search = KnownSearch(taus, regularization) if options_of(precoder).has_prior else None
        classic = regularization if precoder.modulo else None
        tracks_gain = options_of(precoder).has_unequal_users
        found = equalize(grid, no, pilots, spacings, tracks_gain, search, classic)
        by_stream = [-1, layout.num_tx, layout.num_streams]
        found = Equalized(*(tf.reshape(x, [*by_stream, x.shape[-1]]) for x in found))
        if precoder.receiver == "shaped":
            return shaped_estimates(found, known, spacing, pilots, search)
        transmitter = self._transmitter(tf.reshape(no, [*by_stream, 1]))
        return found.z, classic_error_power(found, known, spacing, pilots, transmitter)

    def _transmitter(self, no: tf.Tensor) -> Transmitter:
        """Return what the precoder's options and the grid say of the leak."""
        layout, precoder = self._layout, self._precoder()
        num_pilots = len(layout.pilot_elements)
        regularization, error_variance = (
            tf.cast(x, no.dtype) for x in (precoder.regularization, precoder.csi_error_variance)
        )
        return Transmitter(
            perturbs=precoder._perturbs,
            regularization=regularization,
            stated_error=tf.math.divide_no_nan(error_variance, no),
            pilot_share=num_pilots / (num_pilots + len(layout.data_elements)),
        )

    def _check_inputs(
        self,
        y: tf.Tensor,
        no: TensorLike,
        gamma: TensorLike | None,
        interference: TensorLike | None,
    ) -> tf.Tensor:
        self._check_pattern()
        if gamma is None:
            self._read_pilots()
        y, layout = complex_input("y", y, _Y_AXES), self._layout
        if tuple(y.shape[3:]) != layout.grid_shape:
            raise ValueError(
                f"y must be [batch, {', '.join(_Y_AXES)}] with a grid of "
                f"{list(layout.grid_shape)}, got {list(y.shape)}"
            )
        layout.check_receivers(y.shape[1], y.shape[2])
        layout.check_precoder(self._precoder())
        if len(static_shape(no)) > 3:
            raise ValueError(
                f"no must be a scalar or have the first axes of y, got shape "
                f"{list(static_shape(no))}; the arguments are (y, no, gamma)"
            )
        self._check_noise(no, y.shape[:3])
        shapes = [
            (layout.num_tx, *streams, *layout.grid_shape) for streams in ([], [layout.num_streams])
        ]
        for name, grid in {"gamma": gamma, "interference": interference}.items():
            if grid is not None and static_shape(grid)[1:] not in shapes:
                raise ValueError(
                    f"{name} must be [batch, {str(shapes[0])[1:-1]}], or with the streams after "
                    f"num_tx, as OFDMPrecoder returns it, got {list(static_shape(grid))}"
                )
            if grid is not None:
                broadcast_leading({"y": tuple(y.shape[:1]), name: static_shape(grid)[:1]}, ())
        has_one_gain = self._precoder().normalization == "block"
        if gamma is None and not (has_one_gain and layout.pilots.any(-1).all()):
            raise ValueError(
                "the gain can be estimated only with pilots on every stream and a precoder with "
                'normalization="block"; use those, or pass gamma'
            )
        return y
