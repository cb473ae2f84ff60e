"""The layers for Sionna's OFDM resource grids."""
