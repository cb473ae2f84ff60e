"""`vp.sweep`. Importing this module loads nothing heavy."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from vp_sionna.spec import checks
from vp_sionna.spec.link import SETTINGS, show_settings
from vp_sionna.sweeping.request import Request

if TYPE_CHECKING:
    from vp_sionna.results.results import Results


def sweep(
    precoders: Any,
    snr_db: float | Iterable[float] | None = None,
    *,
    ebno_db: float | Iterable[float] | None = None,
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

    A point is one curve on one link at one SNR. It runs until its interval is narrow enough, or
    until it has used its budget. If you give lists of values, the sweep runs every combination.

    The arguments from `num_users` on describe the link on which precoders run. Those that are
    numbers also take a list of values. A model brings its own link.

    Args:
        precoders (str, Precoder, callable, list or dict): One curve, a list of curves, or a dict
            from labels to curves. A curve is a name such as "fse:T=3,p=2", a precoder layer, or a
            model that is called as `b, b_hat = model(batch_size, ebno_db)`. The model's second
            argument may also be called `snr_db` or `no`. A name may list several values, as in
            "fse:T=3,5,7".
        snr_db (float or list of float): The SNRs 1/no, in dB. Pass either this or `ebno_db`.
        ebno_db (float or list of float): The values of Eb/N0, in dB.
        regularization (float, list of float or None): The option of that name, for all precoders
            that are given by name. Defaults to None, which leaves it to each name.
        precision (str or None): Either "single" or "double", for precoders that are given by name.
            Defaults to None, which means `sionna.phy.config.precision`, or double precision for a
            point whose SNR needs it.
        estimator (str or None): With "analytic", the sweep averages the exact error probability of
            each vector. With "count", it counts errors. Defaults to None, which means "analytic"
            for precoders and "count" for models.
        sampling (str): With "importance", the sweep draws rare bad channels more often and corrects
            for that with weights. Defaults to "plain".
        rate (bool): Whether to measure the rate that bit-wise decoding achieves. This is the same
            as `measure="rate"`. Defaults to False.
        measure (str, list of str or None): Further measures, out of "rate", "capacity", "ser" (the
            symbol error rate), "nodes", "gamma" and "users" (each user's BER and rate). Defaults to
            None.
        rel_error (float): A point stops when half the width of its interval is at most this share
            of its BER. With 0, it runs to `max_vectors`. Defaults to 0.1.
        max_vectors (int): The budget of each point, in transmitted vectors. Defaults to 10,000,000.
        seed (int): The seed of the channels, the data and the noise. Defaults to 1.
        out (str, path or None): A CSV file that is saved while the sweep runs. If it exists, the
            sweep resumes from it and returns all its rows. Defaults to None.
        overwrite (bool): Whether to start again although `out` exists. Defaults to False.
        batch_size (int or None): The channel realisations between two checks of the stop rule.
            Defaults to None, which chooses a size for the link that is the same on every device.
        mode (str or None): With "xla", the sweep always compiles, and with "graph" it never does.
            "eager" is for a model that cannot be traced. Defaults to None, which compiles a
            precoder's curve if the remaining work repays that.
        workers (int or None): The number of local Dask workers. If there are GPUs, each worker
            takes one. Defaults to None, which runs the sweep in this process.
        client (distributed.Client, str or None): A Dask cluster to run on, or the address of its
            scheduler. Defaults to None.
        progress (bool): Whether to show the link, the device and a progress bar on standard error.
            Defaults to True.

    Returns:
        The `Results`, with one row for each point.

    Raises:
        ValueError: If a setting is out of range, or cannot be combined with another.
        FileExistsError: If `out` holds a sweep with other settings.

    Example:
        >>> results = sweep("zf", 10, num_users=1, rel_error=0.02, mode="graph", progress=False)
        >>> round(results.rows[0].ber, 2)  # The closed form for Rayleigh fading gives 0.0436.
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
