"""Every speed measurement, on whichever device TensorFlow finds."""

from study import main

import scaling
import table_mode
import throughput
import time_to_precision

if __name__ == "__main__":
    main(throughput.run, table_mode.run, time_to_precision.run, scaling.run)
