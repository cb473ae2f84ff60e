"""The bridge to PyTorch. Only `module.py` imports it."""
