"""Draws in, sums out: random links, scoring and the traced steps."""
