"""Results as a table for the terminal."""

import math

from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL


def as_table(rows: list[Row], axis: str) -> str:
    """One line per row, with its place on `axis`."""
    has_models = any(row.channel == MODEL_CHANNEL for row in rows)
    second = "BLER" if has_models else "counted BER"
    place = "SNR/dB" if axis == "snr_db" else "Eb/N0/dB"
    table = [["precoder", place, "BER", "95% interval", second, "errors", "vectors", "stop"]]
    for row in rows:
        value = getattr(row, axis)
        table.append(
            [
                row.precoder,
                "-" if value is None else f"{value:.4g}",
                _rate(row.ber, row.ber_high),
                "-" if math.isnan(row.ber) else f"{row.ber_low:.2e} to {row.ber_high:.2e}",
                _rate(row.bler, row.bler_high)
                if has_models
                else _rate(row.counted_ber, row.counted_ber_high),
                "-" if row.bit_errors is None else str(row.bit_errors),
                str(row.vectors),
                row.stop,
            ]
        )
    widths = [max(map(len, column)) for column in zip(*table)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), stop])
        for name, *numbers, stop in table
    )


def _rate(value: float, bound: float) -> str:
    if math.isnan(value):
        return "-" if math.isnan(bound) else f"< {bound:.1e}"
    return f"{value:.3e}"
