"""Lets `keras.saving.load_model` find our classes although they are imported on first use."""

from importlib import import_module
from types import ModuleType
from typing import Any

import wrapt


class _Placeholder:
    """Stands in Keras's registry until the class is imported and registers itself."""

    def __init__(self, name: str) -> None:
        self._name = name

    def from_config(self, config: dict[str, Any]) -> Any:
        return getattr(import_module("vp_sionna"), self._name).from_config(config)


def announce_to_keras(classes: list[str]) -> None:
    """Register the named `classes` as soon as Keras is imported, or now if it is."""

    def announce(keras: ModuleType) -> None:
        registry = keras.saving.get_custom_objects()
        for name in classes:
            registry.setdefault(f"vp_sionna>{name}", _Placeholder(name))

    wrapt.register_post_import_hook(announce, "keras")
