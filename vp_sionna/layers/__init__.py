"""Keras layers: they check, reshape and call the lattice code. Nothing here imports Sionna."""
