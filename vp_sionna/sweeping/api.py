"""`vp.sweep`. Importing this module loads nothing heavy."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from vp_sionna.spec import checks
from vp_sionna.spec.link import SETTINGS, show_settings
from vp_sionna.sweeping.request import Request

if TYPE_CHECKING:
    from vp_sionna.results.results import Results


def sweep(
    precoders: Any,
    snr_db: Any = None,
    *,
    ebno_db: Any = None,
    regularization: float | Sequence[float] | None = None,
    precision: str | None = None,
    estimator: str | None = None,
    sampling: str = "plain",
    rate: bool = False,
    measure: str | Sequence[str] | None = None,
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
    **link: Any,
) -> "Results":
    """Measure the BER of each curve at each SNR, with a 95% interval.

    Where an argument takes a list of numbers, every combination of the values is run. The
    arguments from `num_users` on set the link that names and layers share; a model brings its own.

    Args:
        precoders: one curve, a list, or a dict by label. A curve is a name such as
            "fse:T=3,p=2", a precoder layer, or a model `b, b_hat = model(batch_size, ebno_db)`
            whose second argument may also be called `snr_db` or `no`. A name may list values, as
            in "fse:T=3,5,7".
        snr_db: the values of 1/no, in dB.
        ebno_db: Eb/N0 in dB, in place of `snr_db`.
        regularization: see `Precoder`. This and the next reach precoders given by name.
        precision: "single" or "double"; by default `sionna.phy.config.precision`, and double for
            a point whose SNR needs it.
        estimator: "analytic" (the default for precoders) averages each vector's exact error
            probability; "count" (always for models) counts errors.
        sampling: "plain", or "importance" to draw rare bad channels on purpose and weigh them.
        rate: also measure the rate that bit-wise decoding of the LLRs achieves.
        measure: further measures by name: "rate", "capacity", "ser" for the symbol error rate,
            the costs "nodes" and "gamma", and "users" for each user's BER and rate.
        rel_error: a point stops when half its interval is at most this share of its BER. With 0
            it runs to `max_vectors`.
        max_vectors: each point's budget.
        seed: with a draw's index, it decides the draw.
        out: a CSV file, saved as the sweep runs. If it exists, the sweep goes on from it and
            returns all its rows.
        overwrite: start afresh although `out` exists.
        batch_size: draws between two looks at the stop rule; by default suited to the link,
            and the same on every device.
        mode: "xla", "graph", or for a model that cannot be traced, "eager". By default a
            precoder's curve takes XLA once the work that it still expects repays compiling.
        workers: run on this many local Dask workers, one per GPU where there are GPUs.
        client: run on a Dask cluster, given as a `distributed.Client` or a scheduler's address.
        progress: show the link, the device and a progress bar on standard error.

    Returns:
        The `Results`, with a row for each curve, link and SNR.

    Raises:
        ValueError: for a setting that is out of range, or that cannot be combined with another.
        FileExistsError: if `out` holds a sweep with other settings.

    >>> results = sweep("zf", 10, num_users=1, rel_error=0.02, mode="graph", progress=False)
    >>> round(results.rows[0].ber, 2)  # Rayleigh fading has 0.0436.
    0.04
    """
    arguments = locals()
    request = Request(
        **{field.name: arguments[field.name] for field in dataclasses.fields(Request)}
    )
    if workers is not None:
        workers = checks.integer("workers", workers, 1, 256)
        if client is not None:
            raise ValueError("pass workers for a local cluster or client for your own, not both")

    from vp_sionna.sweeping.checkpoint import Checkpoint
    from vp_sionna.sweeping.progress import tell

    with Checkpoint.open(out, checks.flag("overwrite", overwrite or False)) as checkpoint:
        checkpoint.check_compatible(request.seed, request.known_columns())
        if len(request.links) > 1:
            tell(str(request), progress)
        from vp_sionna.sweeping.run import run_sweep  # Loads TensorFlow.

        return run_sweep(request, checkpoint, workers, client, progress)


show_settings(sweep, sweep, list(SETTINGS))
