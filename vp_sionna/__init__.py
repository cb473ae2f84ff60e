"""Vector-perturbation precoding for the multi-user MIMO downlink.

The public interface is the names that `__init__.pyi` lists. They load on first use, so that the
command line, results files and plots do not wait for TensorFlow.
"""

import warnings

import lazy_loader

from vp_sionna.environment import announce_to_keras, mixed_install

__version__ = "0.6.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

announce_to_keras([name for name in __all__ if name[0].isupper()])
if _fault := mixed_install():
    warnings.warn(_fault, stacklevel=2)
