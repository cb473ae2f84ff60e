"""Names all that decides how a computation is rounded: the device and the libraries."""

import functools
import hashlib
import os
import platform
import re
from pathlib import Path

import numpy as np
import tensorflow as tf

import vp_sionna
from vp_sionna.backend import numpy_behavior


def digest(has_own_kernels: bool, manner: str) -> str:
    """Return a digest that is the same only where code is rounded alike, or "" if none can be.

    `manner` names the mode or the precision.
    On a GPU, the kernels of users' TensorFlow code may add in another order each time.
    """
    device = tf.DeviceSpec.from_string(tf.add(tf.zeros([1]), 1).device)
    parts = [vp_sionna.__version__, tf.__version__, np.__version__, numpy_behavior.is_enabled()]
    parts += [manner, _processor(), os.cpu_count(), os.environ.get("TF_ENABLE_ONEDNN_OPTS")]
    if device.device_type == "GPU":
        if has_own_kernels:
            return ""
        cards = tf.config.list_physical_devices("GPU")
        parts += [tf.config.experimental.get_device_details(card) for card in cards]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:8]


@functools.cache
def _processor() -> str:
    """Return the processor's model. Where the system does not tell it, the host stands for it."""
    file = Path("/proc/cpuinfo")
    description = file.read_text() if file.exists() else ""
    if found := re.search(r"^model name\s*: (.+)", description, re.MULTILINE):
        return found[1]
    return platform.node()
