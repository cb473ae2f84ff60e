"""Sionna's resource grid and stream management as plain data."""

import dataclasses
from typing import Protocol

import numpy as np
import tensorflow as tf

from vp_sionna.layers.ofdm.pattern import ResourceGrid, as_array
from vp_sionna.layers.precoder import Precoder
from vp_sionna.precoding.ofdm.channels import ElementChannels
from vp_sionna.receiving.despreading import Pilots
from vp_sionna.receiving.subbands import Subbands
from vp_sionna.spec import options


class StreamManagement(Protocol):
    """What is read of Sionna's class. This package does not import Sionna for its layers."""

    num_tx: int
    num_rx_per_tx: int
    num_tx_per_rx: int
    num_streams_per_tx: int
    precoding_ind: np.ndarray


@dataclasses.dataclass(frozen=True)
class GridLayout:
    """Who is served, and where. A resource element's index is symbol * fft_size + subcarrier."""

    num_ofdm_symbols: int
    fft_size: int
    num_streams: int
    receivers: list[list[int]]
    """The receivers of each transmitter, in stream order."""
    data_elements: list[int]
    pilot_elements: list[int]
    pilot_parts: list
    """Real and imaginary parts of the pilots, [2, num_tx, num_streams, pilot elements]."""

    @classmethod
    def of(
        cls, resource_grid: "ResourceGrid | GridLayout", stream_management: StreamManagement | None
    ) -> "GridLayout":
        """Read Sionna's two objects. A layout, as from a saved model, stands for both."""
        if isinstance(resource_grid, GridLayout):
            return resource_grid
        fit = hasattr(resource_grid, "pilot_pattern") and hasattr(stream_management, "num_rx")
        if stream_management is None or not fit:
            raise TypeError(
                "expected Sionna's ResourceGrid and StreamManagement, in that order, got "
                f"{type(resource_grid).__name__} and {type(stream_management).__name__}"
            )
        _check_streams(resource_grid, stream_management)
        kinds = as_array(resource_grid.build_type_grid())
        if (kinds != kinds[0, 0]).any():
            raise ValueError(
                "the streams have pilots on different resource elements, so some elements would "
                'mix pilots with perturbed data; use one mask for all, as "kronecker" does'
            )
        pilots = as_array(resource_grid.pilot_pattern.pilots)
        return cls(
            int(resource_grid.num_ofdm_symbols),
            int(resource_grid.fft_size),
            int(resource_grid.num_streams_per_tx),
            as_array(stream_management.precoding_ind).tolist(),
            np.flatnonzero(kinds[0, 0] == 0).tolist(),
            np.flatnonzero(kinds[0, 0] == 1).tolist(),
            [pilots.real.tolist(), pilots.imag.tolist()],
        )

    def with_pilots(self, pilots: np.ndarray) -> "GridLayout":
        """Return this layout with other values on its pilot elements."""
        expected = [self.num_tx, self.num_streams, len(self.pilot_elements)]
        if list(pilots.shape) != expected:
            raise ValueError(
                f"pilot_pattern.pilots has shape {list(pilots.shape)}, but this layer was built "
                f"for {expected}; set pilots of that shape, or rebuild the grid and the layers"
            )
        return dataclasses.replace(self, pilot_parts=[pilots.real.tolist(), pilots.imag.tolist()])

    @property
    def num_tx(self) -> int:
        return len(self.receivers)

    @property
    def num_rx(self) -> int:
        return self.num_tx * len(self.receivers[0])

    @property
    def antennas_per_receiver(self) -> int:
        return self.num_streams // len(self.receivers[0])

    @property
    def grid_shape(self) -> tuple[int, int]:
        return self.num_ofdm_symbols, self.fft_size

    @property
    def pilots(self) -> np.ndarray:
        """[num_tx, num_streams, pilot elements]"""
        real, imaginary = np.array(self.pilot_parts)
        return real + 1j * imaginary

    @property
    def plain_elements(self) -> np.ndarray:
        """Ones for the data, and then the pilots."""
        ones = np.ones([self.num_tx, self.num_streams, len(self.data_elements)])
        return np.concatenate([ones, self.pilots], -1)

    @property
    def used_carriers(self) -> np.ndarray:
        """All but the guard and DC carriers."""
        return np.unique(np.array([*self.data_elements, *self.pilot_elements]) % self.fft_size)

    def carriers_of(self, elements: list[int]) -> np.ndarray:
        """Return each element's place among `used_carriers`."""
        return np.searchsorted(self.used_carriers, np.array(elements) % self.fft_size)

    def grouped_pilots(self, subband_size: int | None) -> Pilots:
        """Return the pilots by receiver. Raise if some stream has none in some subband."""
        data, pilots = (
            np.array(np.divmod(np.array(elements, int), self.fft_size))
            for elements in (self.data_elements, self.pilot_elements)
        )
        subbands = Subbands.of(data, pilots, subband_size)
        is_in_subband = subbands.pilots[0][:, None] == np.arange(subbands.shape[0])
        has_pilot = (self.pilots != 0) @ is_in_subband
        if not has_pilot.all():
            tx, stream, subband = np.argwhere(~has_pilot)[0]
            raise ValueError(
                f"subband_size={subband_size} leaves stream {stream} of transmitter {tx} without "
                f"a pilot in subband {subband}, counted from 0 over the {len(self.used_carriers)} "
                "used subcarriers; choose a size that gives every subband a pilot of each stream, "
                "or use denser pilots"
            )
        by_receiver = self.num_rx, self.antennas_per_receiver, -1
        return Pilots.of(self.pilots.reshape(by_receiver), subbands)

    def check_receivers(self, num_rx: int, num_rx_ant: int, num_tx_ant: int | None = None) -> None:
        """Raise unless each receive antenna is one stream that the transmitter can serve."""
        users = len(self.receivers[0])
        is_short = num_tx_ant is not None and num_tx_ant < self.num_streams
        if num_rx != self.num_rx or users * num_rx_ant != self.num_streams or is_short:
            antennas = f" from {num_tx_ant} transmit antennas" if num_tx_ant else ""
            raise ValueError(
                f"cannot send {self.num_streams} streams{antennas} to {num_rx / self.num_tx:g} "
                f"users with {num_rx_ant} antennas each (the stream management has {users} users "
                "per transmitter); each receive antenna is one stream, so set num_streams_per_tx "
                "to users * antennas per user, and have at least that many transmit antennas"
            )

    def check_precoder(self, precoder: Precoder) -> None:
        """Raise if `precoder`, with the options that it has now, cannot serve the grid."""
        precoder.check_users(self.num_streams)
        block = "the number of data elements", len(self.data_elements)
        options.check_receiver(precoder.receiver, precoder.normalization, *block)

    def by_stream(self, x: tf.Tensor) -> tf.Tensor:
        """Convert [batch, num_rx, num_rx_ant, ...] to [batch, num_tx, num_streams, ...]."""
        return tf.stack([tf.concat([x[:, rx] for rx in own], 1) for own in self.receivers], 1)

    def served(self, h: tf.Tensor) -> tf.Tensor:
        """Return each transmitter's own channel, [batch, num_tx, num_streams, num_tx_ant, ...]."""
        own = enumerate(self.receivers)
        return tf.stack([tf.concat([h[:, rx, :, tx] for rx in users], 1) for tx, users in own], 1)

    def take(self, grid: tf.Tensor, elements: list[int]) -> tf.Tensor:
        """Convert [..., all symbols or 1, all carriers or the used ones] to [..., elements]."""
        num_steps, num_carriers = grid.shape[-2:]
        symbols, carriers = np.divmod(np.array(elements, np.int32), self.fft_size)
        if num_carriers < self.fft_size:
            carriers = self.carriers_of(elements)
        flat = tf.reshape(grid, tf.concat([tf.shape(grid)[:-2], [num_steps * num_carriers]], 0))
        flat = tf.ensure_shape(flat, [*grid.shape[:-2], num_steps * num_carriers])
        return tf.gather(flat, symbols % num_steps * num_carriers + carriers, axis=-1)

    def channels_of(self, h: tf.Tensor, elements: list[int]) -> ElementChannels:
        """Pick from the `served` h. With one time step, a subcarrier's elements share a channel."""
        places = np.array(elements) % (h.shape[-2] * self.fft_size)
        distinct, owners = np.unique(places, return_inverse=True)
        return ElementChannels(
            tf.transpose(self.take(h, distinct.tolist()), [0, 1, 4, 2, 3]), owners
        )

    def place(self, values: tf.Tensor) -> tf.Tensor:
        """Put [..., data and then pilot elements] on a grid whose other elements are zero."""
        used = [*self.data_elements, *self.pilot_elements]
        sources = np.full(self.num_ofdm_symbols * self.fft_size, len(used), np.int32)
        sources[used] = range(len(used))
        padded = tf.concat([values, tf.zeros_like(values[..., :1])], -1)
        return tf.gather(padded, sources.reshape(self.grid_shape), axis=-1)


def _check_streams(grid: ResourceGrid, streams: StreamManagement) -> None:
    users, count = streams.num_rx_per_tx, streams.num_streams_per_tx
    if (grid.num_tx, grid.num_streams_per_tx) != (streams.num_tx, count):
        raise ValueError(
            f"the resource grid has {grid.num_tx} transmitters of {grid.num_streams_per_tx} "
            f"streams, the stream management {streams.num_tx} of {count}; make them agree, with "
            f"one stream for each of the antennas of the {users} users"
        )
    if streams.num_tx_per_rx != 1 or count % users:
        raise ValueError(
            f"cannot share {count} streams among the antennas of {users} users who each listen to "
            f"{streams.num_tx_per_rx} transmitters; give each user one transmitter, and each "
            "receive antenna one stream"
        )
