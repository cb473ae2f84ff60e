"""Reads the part that a user selects of a .npy, .npz, .mat or HDF5 file."""
