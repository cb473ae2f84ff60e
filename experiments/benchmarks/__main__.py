"""Every speed measurement, on whichever device TensorFlow finds."""

from experiments.benchmarks import (
    against_release,
    eager_calls,
    exact_search,
    ofdm_calls,
    table_mode,
    throughput,
    time_to_precision,
)
from experiments.common.study import main

if __name__ == "__main__":
    main(
        against_release.run,
        eager_calls.run,
        ofdm_calls.run,
        throughput.run,
        exact_search.run,
        table_mode.run,
        time_to_precision.run,
    )
