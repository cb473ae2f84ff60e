"""Every study beyond the paper."""

from experiments.common.study import main
from experiments.studies import (
    block_normalization,
    coded_link,
    csi_regularization,
    ofdm_umi,
    rate,
    realistic_links,
    sorted_order,
    training,
)

if __name__ == "__main__":
    main(
        sorted_order.run,
        csi_regularization.run,
        block_normalization.run,
        coded_link.run,
        rate.run,
        ofdm_umi.run,
        realistic_links.run,
        training.run,
    )
