"""The vp-sionna command: flags in, calls out."""
