"""Validates and seeds the code that users bring: searches, subclasses, models and fading.

Each check here catches a wrong curve. None of them takes part in precoding, and `precoding/` does
not import this package.
"""
