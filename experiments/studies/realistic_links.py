"""FSE against RZF with unequal users, outdated channel knowledge and a second cell."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from experiments.common import ofdm
from experiments.common.ofdm import GRID, STREAMS
from experiments.common.study import Study, main
from vp_sionna.results.intervals import estimate_of
from vp_sionna.spec.measures import Tally

BITS, RATE, CSI_AGE_SECONDS = 4, 0.5, 4e-3
ALLOCATIONS = "equal_snr", "equal_power"


class Case(NamedTuple):
    name: str
    no: float
    h: tf.Tensor
    known: tf.Tensor | None = None
    """The channel as the base station knows it, if not as it is."""
    other_cell: tuple[tf.Tensor, tf.Tensor] | None = None
    """A second base station's channels to its own users and to ours."""
    groups: tuple[tuple[str, slice], ...] = (("all", slice(None)),)


def weak_user(count: int) -> Case:
    h = ofdm.umi_drops(8, count) * np.reshape([1, 1, 1, 0.1], [4, 1, 1, 1, 1, 1])
    groups = ("the three others", slice(3)), ("that user", slice(3, 4))
    return Case("UMi, 8 antennas, 15 dB, one user 20 dB down", 10**-1.5, h, groups=groups)


def moving_terminal(count: int, speed: float) -> Case:
    arrays = ofdm.dual_polarised(4, "omni"), ofdm.dual_polarised(8)
    cdl = phy.channel.tr38901.CDL("B", 300e-9, ofdm.CARRIER, *arrays, "downlink", min_speed=speed)
    age = round(CSI_AGE_SECONDS / GRID.ofdm_symbol_duration)
    gains, delays = cdl(count, age + GRID.num_ofdm_symbols, 1 / GRID.ofdm_symbol_duration)
    gains = tf.concat([gains[..., :1], gains[..., age:]], -1)
    h = phy.channel.cir_to_ofdm_channel(ofdm.FREQUENCIES, gains, delays, normalize=True)
    name = f"CDL-B, 8 antennas to one terminal with 4, 25 dB, {speed:g} m/s"
    return Case(name, 10**-2.5, h[..., 1:, :], h[..., :1, :])


def moving_users(count: int, speed: float) -> Case:
    """The same antennas as four users, who cannot equalise together."""
    name, no, *channels = moving_terminal(count, speed)[:4]
    apart = (tf.transpose(h, [0, 2, 1, 3, 4, 5, 6]) for h in channels)
    return Case(name.replace("one terminal with 4", "4 users"), no, *apart)


def two_cells(count: int, antennas: int) -> Case:
    h, theirs, crossing = (ofdm.umi_drops(antennas, count) for _ in range(3))
    name = f"UMi, {antennas} antennas, 30 dB, a second cell at -12 dB"
    return Case(name, 1e-3, h, other_cell=(theirs, crossing * 10 ** (-12 / 20)))


def cases(study: Study) -> Iterator[Case]:
    count = study.size(200, 4)
    yield weak_user(count)
    h = ofdm.umi_drops(8, count, normalize=False)
    ranks = np.argsort(-np.sum(np.abs(h) ** 2, (2, 3, 4, 5, 6)), 1)
    groups = tuple(
        (name, slice(n, n + 1)) for n, name in enumerate(["strongest", "2nd", "3rd", "weakest"])
    )
    yield Case(
        "UMi with its path loss, 8 antennas, no = -125 dB",
        10**-12.5,
        tf.gather(h, ranks, batch_dims=1),
        groups=groups,
    )
    for speed in study.size((0, 1, 3, 6, 10), (3,)):
        yield moving_terminal(count, speed)
    for speed in study.size((0.5, 1, 2), ()):
        yield moving_users(count, speed)
    for antennas in study.size((8, 4), (4,)):
        yield two_cells(count, antennas)


@functools.cache
def coding() -> ofdm.Coding:
    return ofdm.Coding(BITS, RATE)


def in_full(h: tf.Tensor) -> tf.Tensor:
    return h * tf.ones([GRID.num_ofdm_symbols, 1], h.dtype)


def heard(case: Case, x: tf.Tensor, precode: object) -> tf.Tensor:
    """What the users hear of `x`, of any second cell that precodes likewise, and of the noise."""
    channel = phy.channel.ApplyOFDMChannel()
    y = channel(x, in_full(case.h), case.no)
    if case.other_cell is not None:
        theirs, crossing = case.other_cell
        y += channel(precode(coding().draw(len(x))[2], theirs), in_full(crossing))
    return y


def rzf_llrs(case: Case, x: tf.Tensor) -> tf.Tensor:
    """RZF's receiver is told the true effective channel, and the other cell's true power."""
    streams, alpha = ofdm.served_by_one(case.h.shape[1]), STREAMS * case.no
    known = in_full(case.h if case.known is None else case.known)

    def precode(x: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        return phy.ofdm.RZFPrecoder(GRID, streams)(x, in_full(h), alpha=alpha) / STREAMS**0.5

    y, no = heard(case, precode(x, known), precode), tf.constant(case.no)
    if case.other_cell is not None:
        leak = heard(case._replace(no=0.0), 0 * precode(x, known), precode)
        no += tf.reduce_mean(
            tf.abs(tf.gather(leak, GRID.effective_subcarrier_ind, axis=-1)) ** 2, [3, 4]
        )
    power = tf.fill([len(x), 1, STREAMS], 1 / STREAMS)
    effective = phy.ofdm.RZFPrecodedChannel(GRID, streams)(
        in_full(case.h), power, known, alpha=alpha
    )
    # Sionna's equaliser loses its digits at a real path loss, so both sides are scaled.
    unit = case.no**-0.5
    z, no_eff = phy.ofdm.LMMSEEqualizer(GRID, streams)(
        y * unit, effective * unit, 0.0, no / case.no
    )
    return phy.mapping.Demapper("app", "qam", BITS)(z, no_eff)


def fse_outputs(case: Case, x: tf.Tensor, allocation: str) -> tuple[tf.Tensor, tf.Tensor]:
    """z and no_eff of a receiver that has only its pilots and the thermal noise variance."""
    fse = vp.FSEPrecoder(
        num_bits_per_symbol=BITS,
        ordering="sorted",
        normalization="block",
        power_allocation=allocation,
    )
    link = GRID, ofdm.served_by_one(case.h.shape[1]), fse

    def precode(x: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        return vp.OFDMPrecoder(*link)(x, h, case.no)[0]

    y = heard(case, precode(x, case.h if case.known is None else case.known), precode)
    return vp.OFDMModuloReceiver(*link)(y, case.no)


def claimed_over_measured(z: tf.Tensor, no_eff: tf.Tensor, symbols: tf.Tensor) -> np.ndarray:
    """Each stream's mean no_eff over its error power. Both are taken after the modulo."""
    tau = vp.FSEPrecoder(num_bits_per_symbol=BITS).tau
    noise = phy.utils.complex_normal(z.shape).numpy() * np.sqrt(no_eff)
    claimed, measured = (
        np.mean(((np.stack([x.real, x.imag]) + tau / 2) % tau - tau / 2) ** 2, (0, 1, 2, 4))
        for x in (noise, (z - symbols).numpy())
    )
    return claimed / measured


def bler(failed: np.ndarray) -> str:
    """From failures [drops, streams], with the drop as the independent unit."""
    per_drop = failed.sum(1)
    tally = Tally(
        len(failed),
        blocks=failed.size,
        block_errors=per_drop.sum(),
        block_errors_sq=(per_drop**2).sum(),
    )
    value, low, high, *_ = estimate_of("bler", tally)
    return f"{value:.3f} ({low:.3f} to {high:.3f})" if per_drop.any() else f"0 (to {high:.3f})"


def run(study: Study) -> None:
    phy.config.seed = 1
    decode, table = tf.function(coding().decoder), []
    for case in cases(study):
        bits, symbols, x = coding().draw(len(case.h))
        outputs = [fse_outputs(case, x, allocation) for allocation in ALLOCATIONS]
        llrs = [rzf_llrs(case, x), *(vp.ModuloDemapper(BITS)(*output) for output in outputs)]
        failed = [np.any(decode(llr) != bits, -1)[:, 0] for llr in llrs]
        ratios = claimed_over_measured(*outputs[-1], symbols)
        for number, (users, part) in enumerate(case.groups):
            spread = dict.fromkeys(f"{pick(ratios[part]):.2f}" for pick in (min, max))
            table.append(
                [
                    case.name * (not number),
                    users,
                    *(bler(f[:, part]) for f in failed),
                    " to ".join(spread),
                ]
            )
    header = ["link", "users", "RZF", *(f"FSE, `{name}`" for name in ALLOCATIONS), "no_eff / error"]
    study.table("realistic_links", header, table)


if __name__ == "__main__":
    main(run)
