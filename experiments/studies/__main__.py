"""Every study beyond the paper."""

from experiments.common.study import main
from experiments.studies import (
    abstraction,
    ber_overview,
    block_normalization,
    coded_link,
    csi_regularization,
    csi_requirements,
    link_throughput,
    ofdm_rates,
    rate,
    tradeoff,
    which_precoder,
)

if __name__ == "__main__":
    main(
        ber_overview.run,
        tradeoff.run,
        which_precoder.run,
        csi_regularization.run,
        csi_requirements.run,
        block_normalization.run,
        coded_link.run,
        rate.run,
        ofdm_rates.run,
        link_throughput.run,
        abstraction.run,
    )
