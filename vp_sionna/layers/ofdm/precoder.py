"""A precoder on an OFDM resource grid."""

from typing import NamedTuple

import keras
import tensorflow as tf

from vp_sionna.layers import constellation, inputs
from vp_sionna.layers.base import as_plain_tensorflow, register
from vp_sionna.layers.inputs import (
    Shape,
    TensorLike,
    broadcast_leading,
    complex_input,
    refuse_keras_tensors,
    static_shape,
)
from vp_sionna.layers.ofdm.base import GridLayer, differs_by_antenna
from vp_sionna.layers.ofdm.layout import GridLayout, StreamManagement
from vp_sionna.layers.ofdm.pattern import ResourceGrid
from vp_sionna.layers.precoder import Precoder, build_for, options_of, search_for_call
from vp_sionna.precoding.ofdm.pipeline import GridChannels, precode_elements
from vp_sionna.user_code.overrides import overridden_entries

_X_AXES = ("num_tx", "num_streams_per_tx", "num_ofdm_symbols", "fft_size")
_H_AXES = ("num_rx", "num_rx_ant", "num_tx", "num_tx_ant", "num_ofdm_symbols", "fft_size")


class OFDMPrecoding(NamedTuple):
    """Everything that `OFDMPrecoder.precode` found. `OFDMPrecoder` gives the shapes."""

    x: tf.Tensor
    """The precoded grid."""
    gamma: tf.Tensor
    """The power scale. A user multiplies y by its root."""
    interference: tf.Tensor
    """This is `user_interference` in the shape of gamma. For equal users it is their mean."""
    truncated: tf.Tensor
    """Whether a search ran out of its node budget."""
    user_interference: tf.Tensor = None
    """The variance that regularisation and any stated CSI error add to each z."""
    power: tf.Tensor = None
    """For `ShapedDemapper`, the mean of |s + tau t|^2, [batch, num_tx, num_streams_per_tx, 1]."""


@register
class OFDMPrecoder(GridLayer):
    r"""Applies a precoder to a resource grid, in place of `sionna.phy.ofdm.RZFPrecoder`.

    It is called as `x_precoded, gamma = layer(x, h, no)`. The layer precodes each resource element
    e as `Precoder` does, which gives a vector v. With `normalization="block"`, the E used elements
    of a grid share one power scale:

    .. math::

        x_e = v_e / \sqrt{\gamma}, \qquad \gamma = \frac{1}{E} \sum_{e=1}^E \lVert v_e \rVert^2

    A transmitter therefore sends a mean power of 1 per used element. With `normalization="vector"`,
    each element has its own gamma and a power of exactly 1. Guard carriers and the DC carrier stay
    empty.

    The pilots count towards that power. A stream's own pilots are never perturbed, and they arrive
    with the same gain as its data. On a shaped link to single-antenna users, a stream that is
    silent during another stream's pilot may be sent a multiple of tau in place of 0. This saves
    most of the power that a pilot costs on a bad channel.

    Source: The precoding of one element follows Mohaisen and Chang, "Fixed-complexity Sphere
    Encoder for Multi-user MIMO Systems", Journal of Communications and Networks. The treatment of
    the grid and its pilots is not in the paper.

    Args:
        resource_grid (sionna.phy.ofdm.ResourceGrid): The grid. All streams must have the same pilot
            mask.
        stream_management (sionna.phy.mimo.StreamManagement): The streams, which must be the same
            for both OFDM layers. Each receive antenna is one stream, and each receiver listens to
            one transmitter.
        precoder (Precoder): The precoder of one element, such as `FSEPrecoder()`. If you change one
            of its options later, other than `precision`, this layer follows.

    Call args:
        x (complex): The grid of symbols and pilots, with shape [batch, num_tx, num_streams_per_tx,
            num_ofdm_symbols, fft_size].
        h (complex): The channel, with shape [batch, num_rx, num_rx_ant, num_tx, num_tx_ant,
            num_ofdm_symbols, fft_size]. It may have a single time step, which is then factorised
            only once. It may also leave out the guard and DC carriers. You need not scale it, as a
            path loss of 120 dB works in single precision.
        no (float): The noise variance. It is a scalar, or has shape [batch], [batch, num_rx] or
            [batch, num_rx, num_rx_ant].
        user_gains (float or None): A factor on each stream's amplitude, for the whole grid. It has
            shape [num_streams_per_tx] or [batch, num_tx, num_streams_per_tx], where batch and
            num_tx may be 1. A stream with the gain 0 is not scheduled. Defaults to None.
        return_interference (bool): Whether to return `OFDMPrecoding.user_interference` as a third
            output. Defaults to False.
        return_power (bool): Whether to return `OFDMPrecoding.power`, which `ShapedDemapper` takes,
            as the last output. Defaults to False.

    Outputs:
        x_precoded (complex): The precoded grid, with shape [batch, num_tx, num_tx_ant,
            num_ofdm_symbols, fft_size].
        gamma (float): The power scale, with shape [batch, num_tx, num_ofdm_symbols, fft_size]. It
            has the shape of x if the users differ in gain, noise or constellation, or if the
            receiver is shaped.

    Raises:
        TypeError: If the precoder overrides `call` or `precode`.
        ValueError: If the shapes do not fit the grid, or the grid's pilot mask has changed.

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
        >>> x_precoded, gamma = vp.OFDMPrecoder(grid, streams, thp)(x, h, 0.01)
        >>> tuple(x_precoded.shape), tuple(gamma.shape)
        ((1, 1, 2, 4, 8), (1, 1, 4, 8))
    """

    def __init__(
        self,
        resource_grid: ResourceGrid | GridLayout,
        stream_management: StreamManagement | None,
        precoder: Precoder,
        **kwargs: object,
    ) -> None:
        super().__init__(resource_grid, stream_management, precoder, **kwargs)
        if entries := overridden_entries(precoder):
            raise TypeError(
                f"{type(precoder).__name__} overrides {entries[0]}, which OFDMPrecoder cannot "
                "run, as it normalises data and pilots together; override search instead"
            )
        self.precoder = precoder

    @as_plain_tensorflow
    def call(
        self,
        x: tf.Tensor,
        h: tf.Tensor,
        no: TensorLike,
        *,
        user_gains: TensorLike | None = None,
        return_interference: bool = False,
        return_power: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        if user_gains is None:  # An override of `precode` may take no more than (x, h, no).
            sent = self.precode(x, h, no)
        else:
            sent = self.precode(x, h, no, user_gains=user_gains)
        outputs = [sent.x, sent.gamma]
        if return_interference:
            outputs.append(sent.user_interference)
        if return_power:
            outputs.append(sent.power)
        return tuple(outputs)

    @as_plain_tensorflow
    def precode(
        self, x: TensorLike, h: TensorLike, no: TensorLike, *, user_gains: TensorLike | None = None
    ) -> OFDMPrecoding:
        """Precode as a call does, and return the residual interference as well."""
        refuse_keras_tensors(x, h, no, user_gains)
        grid, channel = self._check_inputs(x, h, no, user_gains)
        complex_type, real_type = self._dtypes(grid, channel)
        layout, options = self._layout, options_of(self.precoder)

        # The steps take tensors [batch, num_tx, data and then pilot elements, streams].
        elements = [*layout.data_elements, *layout.pilot_elements]
        s = tf.transpose(layout.take(tf.cast(grid, complex_type), elements), [0, 1, 3, 2])
        data = s[:, :, : len(layout.data_elements)]
        constellation.warn_of_foreign_symbols(data, options.num_bits_per_symbol)
        noise = self._stream_noise(no, channel.shape[:3], real_type)
        gains, may_leave_out = inputs.user_gains(options, user_gains, real_type)

        sent = precode_elements(
            options,
            search_for_call(self.precoder),
            s,
            self._grid_channels(tf.cast(channel, complex_type)),
            noise[:, :, None],
            None if gains is None else gains[..., None, :],
            may_leave_out=may_leave_out,
            has_single_antennas=layout.antennas_per_receiver == 1,
        )
        self.precoder.note_truncated(sent.truncated[:, :, : data.shape[2], 0] > 0)

        def on_grid(values: tf.Tensor) -> tf.Tensor:
            return layout.place(tf.transpose(values, [0, 1, 3, 2]))

        gamma, user_interference = on_grid(sent.gammas), on_grid(sent.interference)
        interference = user_interference
        if not self._has_gamma_per_user(no, user_gains):
            gamma, interference = gamma[:, :, 0], tf.reduce_mean(user_interference, 2)
        return OFDMPrecoding(
            x=on_grid(sent.x),
            gamma=gamma,
            interference=interference,
            truncated=on_grid(sent.truncated)[:, :, 0] > 0,
            user_interference=user_interference,
            power=sent.symbol_power[..., None],
        )

    def compute_output_spec(
        self,
        x: keras.KerasTensor,
        h: keras.KerasTensor,
        no: TensorLike,
        *,
        user_gains: TensorLike | None = None,
        return_interference: bool = False,
        return_power: bool = False,
    ) -> tuple[keras.KerasTensor, ...]:
        x, h = self._check_inputs(x, h, no, user_gains)
        has_user_axis = self._has_gamma_per_user(no, user_gains)
        complex_type, real_type = self._dtypes(x, h)
        first, grid = tuple(x.shape[:2]), self._layout.grid_shape
        outputs = [
            keras.KerasTensor((*first, h.shape[4], *grid), complex_type.name),
            keras.KerasTensor(x.shape if has_user_axis else (*first, *grid), real_type.name),
        ]
        if return_interference:
            outputs.append(keras.KerasTensor(x.shape, real_type.name))
        if return_power:
            outputs.append(keras.KerasTensor((*x.shape[:3], 1), real_type.name))
        return tuple(outputs)

    def _grid_channels(self, h: tf.Tensor) -> GridChannels:
        layout = self._layout
        served, pilot_channels = layout.served(h), None
        if layout.pilot_elements:
            pilot_channels = layout.channels_of(served, layout.pilot_elements)
        return GridChannels(
            used=layout.channels_of(served, [*layout.data_elements, *layout.pilot_elements]),
            data=layout.channels_of(served, layout.data_elements),
            pilots=pilot_channels,
        )

    def _has_gamma_per_user(self, no: TensorLike, user_gains: TensorLike | None) -> bool:
        inputs_differ = differs_by_antenna(no) or user_gains is not None
        return inputs_differ or options_of(self.precoder).has_unequal_users

    def _precoder_config(self) -> dict[str, object]:
        return keras.saving.serialize_keras_object(self.precoder)

    def _check_inputs(
        self, grid: TensorLike, channel: TensorLike, no: TensorLike, user_gains: TensorLike | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        x, h = complex_input("x", grid, _X_AXES), complex_input("h", channel, _H_AXES)
        layout = self._layout
        expected = (layout.num_tx, layout.num_streams, *layout.grid_shape)
        if tuple(x.shape[1:]) != expected:
            raise ValueError(
                f"x must be [batch, {', '.join(_X_AXES)}] = [batch, {str(expected)[1:-1]}], as "
                f"ResourceGridMapper returns it, got {list(x.shape)}"
            )
        steps, carriers = (1, layout.num_ofdm_symbols), (len(layout.used_carriers), layout.fft_size)
        is_shaped = len(h.shape) == 7 and h.shape[3] == layout.num_tx
        if not (is_shaped and h.shape[5] in steps and h.shape[6] in carriers):
            raise ValueError(
                f"h must be [batch, {', '.join(_H_AXES)}] with num_tx = {layout.num_tx}, 1 or "
                f"{steps[1]} symbols and {carriers[0]} or {carriers[1]} carriers, got "
                f"{list(h.shape)}"
            )
        layout.check_receivers(h.shape[1], h.shape[2], h.shape[4])
        self._build_precoder(h)
        layout.check_precoder(self.precoder)
        self._check_pattern()
        batch = broadcast_leading({"x": tuple(x.shape[:1]), "h": tuple(h.shape[:1])}, ())
        self._check_noise(no, (*batch, *h.shape[1:3]))
        if user_gains is not None:
            self._check_gains(static_shape(user_gains), batch[0])
        vectors = batch[0], layout.num_tx, len(layout.data_elements)
        values = self.precoder.values_per_vector(layout.num_streams)
        inputs.check_memory(values, vectors, vectors, layout.num_streams, h.shape[4])
        return x, h

    def _build_precoder(self, h: tf.Tensor) -> None:
        """Only its search runs here, so build it as a call on one resource element would."""
        dtype, num_streams = self._dtypes(h)[0].name, self._layout.num_streams
        shapes = (1, num_streams), (1, num_streams, h.shape[4])
        build_for(self.precoder, *(keras.KerasTensor(shape, dtype) for shape in shapes), 1.0)

    def _check_gains(self, shape: Shape, batch: int | None) -> None:
        """Raise unless `user_gains` of this shape hold one gain for each stream of a grid."""
        num_tx, num_streams = self._layout.num_tx, self._layout.num_streams
        if len(shape) == 3:
            fits_batch = batch in (None, 1) or shape[0] in (None, 1, batch)
            fits = fits_batch and shape[1] in (None, 1, num_tx)
        else:
            fits = shape[:-1] in ((), (1,))
        if not fits or shape[-1:] != (num_streams,):
            raise ValueError(
                f"user_gains must be [num_streams_per_tx] = [{num_streams}] or [batch, num_tx, "
                f"num_streams_per_tx] = [{batch or 'batch'}, {num_tx}, {num_streams}], where batch "
                f"and num_tx may be 1, got shape {list(shape)}; a user has one gain for the whole "
                "grid, so drop any other axis, and pass [batch, users] as user_gains[:, None]"
            )
