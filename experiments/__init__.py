"""Everything that the docs measure. Run a script as `python -m experiments.paper.ber_curves`."""

from vp_sionna.environment import quiet_tensorflow

quiet_tensorflow()
