"""The versions that decide a result."""

import hashlib
import platform
from importlib import import_module
from pathlib import Path

import vp_sionna


def own_version() -> str:
    """With a digest of the source, as two installs from git can differ under one number."""
    files = sorted(Path(vp_sionna.__file__).parent.rglob("*.py"), key=lambda path: path.parts)
    digest = hashlib.sha256("".join(path.read_text("utf-8") for path in files).encode())
    return f"{vp_sionna.__version__}+{digest.hexdigest()[:8]}"


def computing_versions() -> dict[str, str]:
    """Those of Python, this package, TensorFlow and Keras; "none" for one that does not import."""
    versions = {"Python": ".".join(platform.python_version_tuple()[:2]), "vp_sionna": own_version()}
    for name in "tensorflow", "keras":
        try:
            versions[name] = import_module(name).__version__
        except ImportError:
            versions[name] = "none"
    return versions
