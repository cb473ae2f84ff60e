"""Importance sampling: channels drawn to be bad, and the weights that undo it."""
