"""`vp.sweep`. Importing this module loads nothing heavy."""

import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from vp_sionna.environment import configured_precision
from vp_sionna.spec import checks, options

if TYPE_CHECKING:
    from vp_sionna.channels.channel_set import ChannelSet
    from vp_sionna.results.results import Results


def sweep(
    precoders: Any,
    snr_db: Any = None,
    *,
    ebno_db: Any = None,
    num_users: int | Sequence[int] | None = None,
    num_antennas: int | Sequence[int] | None = None,
    block_length: int | Sequence[int] | None = None,
    zeta_db: float | Sequence[float] | None = None,
    k_factor_db: float | Sequence[float] | None = None,
    correlation: float | Sequence[float] | None = None,
    csi_per_user: bool = False,
    spatial_corr: Any = None,
    path_loss_db: Any = None,
    channels: "ChannelSet | None" = None,
    num_bits_per_symbol: int | Sequence[int] | None = None,
    regularization: float | Sequence[float] | None = None,
    precision: str | None = None,
    estimator: str | None = None,
    sampling: str = "plain",
    rate: bool = False,
    rel_error: float = 0.1,
    max_vectors: int = 10_000_000,
    seed: int = 1,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    batch_size: int | None = None,
    mode: str | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> "Results":
    """Measure the BER of each curve at each SNR, with a 95% interval.

    Where an argument takes a list of numbers, every combination of the values is run.

    Args:
        precoders: one curve, a list, or a dict by label. A curve is a name such as
            "fse:T=3,p=2", a precoder layer, or a model `b, b_hat = model(batch_size, ebno_db)`
            whose second argument may also be called `snr_db` or `no`. A name may list values, as
            in "fse:T=3,5,7".
        snr_db: the values of 1/no, in dB.
        ebno_db: Eb/N0 in dB, in place of `snr_db`.
        num_users: U, by default 4. This and the next nine set the link that names and layers
            share; a model brings its own.
        num_antennas: M, by default U.
        block_length: the vectors sent over each channel draw, by default 1.
        zeta_db: the CSI error, as for `CSIError`.
        k_factor_db: adds a line of sight from a uniform linear array: its power over the rest's.
        correlation: of neighbouring antennas at the base station, from 0 to below 1. It falls
            exponentially with their distance.
        csi_per_user: set each user's CSI error against its own mean power.
        spatial_corr: `PerUserCorrelation` or a Sionna model, for the Rayleigh channel.
        path_loss_db: each user's loss.
        channels: a set from `load_channels`, in place of the Rayleigh channel. If it has more
            users than `num_users`, each draw serves a random group.
        num_bits_per_symbol: this and the next two are defaults for precoders given by name.
        regularization: see `Precoder`.
        precision: "single" or "double"; by default `sionna.phy.config.precision`.
        estimator: "analytic" (the default for precoders) averages each vector's exact error
            probability; "count" (always for models) counts errors.
        sampling: "plain", or "importance" to draw rare bad channels on purpose and weigh them.
        rate: also measure the rate that bit-wise decoding of the LLRs achieves.
        rel_error: a point stops when half its interval is at most this share of its BER. With 0
            it runs to `max_vectors`.
        max_vectors: each point's budget.
        seed: with a draw's index, it decides the draw.
        out: a CSV file, saved as the sweep runs. If it exists, the sweep goes on from it and
            returns all its rows.
        overwrite: start afresh although `out` exists.
        batch_size: draws between two looks at the stop rule; by default suited to the device.
        mode: "xla", "graph", or for a model that cannot be traced, "eager".
        workers: run on this many local Dask workers, one per GPU where there are GPUs.
        client: run on a Dask cluster, given as a `distributed.Client` or a scheduler's address.
        progress: show the link, the device and a progress bar on standard error.
    """
    from vp_sionna.sweeping import grid
    from vp_sionna.sweeping import request as requests

    axis, decibels = requests.check_axis(snr_db, ebno_db)
    regularizations, defaults = [], {"precision": precision}
    if regularization is not None:
        check = functools.partial(options.check, "regularization")
        regularizations = checks.swept_values("regularization", regularization, check)
    if len(regularizations) == 1:
        defaults["regularization"] = regularizations[0]
    if batch_size is not None:
        batch_size = checks.integer("batch_size", batch_size, 1, requests.MAX_BATCH_SIZE)
    request = requests.Request(
        curves=requests.check_curves(precoders, regularizations),
        axis=axis,
        decibels=decibels,
        settings=grid.given_settings(
            num_users=num_users,
            num_antennas=num_antennas,
            block_length=block_length,
            num_bits_per_symbol=num_bits_per_symbol,
            zeta_db=zeta_db,
            k_factor_db=k_factor_db,
            correlation=correlation,
            csi_per_user=csi_per_user,
            spatial_corr=spatial_corr,
            path_loss_db=path_loss_db,
            channels=channels,
        ),
        defaults={key: options.check(key, v) for key, v in defaults.items() if v is not None},
        estimator=estimator,
        rel_error=checks.number("rel_error", rel_error, 0, 1),
        max_vectors=checks.integer("max_vectors", max_vectors, 1, 10**13),
        seed=checks.integer("seed", seed, 0, 2**32 - 1),
        batch_size=batch_size,
        mode=mode,
        sampling=sampling,
        rate=checks.flag("rate", rate),
        sionna_precision=configured_precision(),
    )
    if workers is not None:
        workers = checks.integer("workers", workers, 1, 256)
        if client is not None:
            raise ValueError("pass workers for a local cluster or client for your own, not both")

    from vp_sionna.sweeping.checkpoint import Checkpoint
    from vp_sionna.sweeping.progress import tell

    with Checkpoint.open(out, checks.flag("overwrite", overwrite or False)) as checkpoint:
        checkpoint.check_compatible(request.seed, request.known_settings())
        if len(request.links) > 1:
            tell(str(request), progress)
        from vp_sionna.sweeping.run import run_sweep  # Loads TensorFlow.

        return run_sweep(request, checkpoint, workers, client, progress)
