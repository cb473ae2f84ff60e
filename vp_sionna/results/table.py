"""Results as a table for the terminal."""

import math

from vp_sionna.results.conflicts import swept_columns
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL


def as_table(rows: list[Row], axis: str) -> str:
    """One line per row, with the link settings that were swept and its place on `axis`."""
    has_models = any(row.channel == MODEL_CHANNEL for row in rows)
    has_rates = any(row.with_rate == "yes" for row in rows)
    second, second_title = ("bler", "BLER") if has_models else ("counted_ber", "counted BER")
    swept = swept_columns(map(vars, rows))
    header = ["precoder", *swept, "SNR/dB" if axis == "snr_db" else "Eb/N0/dB"]
    header += ["BER", "95% interval", *["rate", "95% interval"] * has_rates, second_title]
    table = [[*header, "errors", "vectors", "stop"]]
    for row in rows:
        places = [getattr(row, name) for name in (*swept, axis)]
        rate = ["-", "-"]
        if row.rate is not None:
            rate = [f"{row.rate:.3f}", f"{row.rate_low:.3f} to {row.rate_high:.3f}"]
        table.append(
            [
                row.precoder,
                *("-" if value is None else f"{value:.4g}" for value in places),
                _rate(row.ber, row.ber_high),
                "-" if math.isnan(row.ber) else f"{row.ber_low:.2e} to {row.ber_high:.2e}",
                *rate * has_rates,
                _rate(getattr(row, second), getattr(row, f"{second}_high")),
                "-" if row.bit_errors is None else str(row.bit_errors),
                str(row.vectors),
                row.stop,
            ]
        )
    return aligned(table, words=(0, len(table[0]) - 1))


def aligned(table: list[list[str]], words: tuple[int, ...] = (0,)) -> str:
    """Columns of numbers to the right, and those of `words` to the left."""
    widths = [max(map(len, column)) for column in zip(*table)]
    pads = [str.ljust if number in words else str.rjust for number in range(len(widths))]
    return "\n".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, line, widths)).rstrip()
        for line in table
    )


def _rate(value: float, bound: float) -> str:
    if math.isnan(value):
        return "-" if math.isnan(bound) else f"< {bound:.1e}"
    return f"{value:.3e}"
