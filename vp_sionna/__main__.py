"""`python -m vp_sionna` is the `vp-sionna` command."""

import sys

from vp_sionna.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
