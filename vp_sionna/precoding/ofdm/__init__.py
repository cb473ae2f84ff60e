"""Precoding on the resource elements of an OFDM grid, whose pilots share the power."""
