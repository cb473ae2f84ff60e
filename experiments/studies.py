"""Every study beyond the paper."""

from study import main

import block_normalization
import coded_link
import csi_regularization
import ofdm_umi
import sorted_order
import training

if __name__ == "__main__":
    main(
        sorted_order.run,
        csi_regularization.run,
        block_normalization.run,
        coded_link.run,
        ofdm_umi.run,
        training.run,
    )
