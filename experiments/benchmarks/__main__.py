"""Every speed measurement, on whichever device TensorFlow finds."""

from experiments.benchmarks import (
    compile_rule,
    csi_cost,
    eager_calls,
    exact_search,
    ofdm_calls,
    peak_memory,
    table_mode,
    throughput,
    time_to_precision,
    whole_job,
)
from experiments.common.study import main

if __name__ == "__main__":
    main(
        whole_job.run,
        compile_rule.run,
        peak_memory.run,
        eager_calls.run,
        ofdm_calls.run,
        throughput.run,
        exact_search.run,
        table_mode.run,
        csi_cost.run,
        time_to_precision.run,
    )
