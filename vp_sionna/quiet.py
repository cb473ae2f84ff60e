"""The environment in which our own processes start TensorFlow. A value the user has set stays."""

import os

QUIET_ENVIRONMENT = {
    "TF_CPP_MIN_LOG_LEVEL": "3",
    # oneDNN announces itself at any log level, and no op of ours uses it.
    "TF_ENABLE_ONEDNN_OPTS": "0",
    # The process that directs the workers must leave them the GPUs' memory.
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",
    "KERAS_BACKEND": "tensorflow",
}


def quiet_tensorflow() -> None:
    """Call before TensorFlow is imported."""
    for name, value in QUIET_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
