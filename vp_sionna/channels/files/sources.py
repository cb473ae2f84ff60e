"""Opens what a user names as the channels: a file, a list of files, or an array."""

import collections
import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from vp_sionna.channels.files import stored_array, variables
from vp_sionna.channels.files.axes import check_shape
from vp_sionna.channels.files.selection import Selection

Source: TypeAlias = str | os.PathLike | Sequence[str | os.PathLike] | np.ndarray

_FILE_ENDINGS = ".npy", ".npz", ".mat", ".h5", ".hdf5"


def open_source(
    source: Source, variable: str | None, names: list[str], resources: contextlib.ExitStack
) -> tuple[Selection, str]:
    """Return the array, which is readable while `resources` is open, and its origin in words."""
    if isinstance(source, str | os.PathLike):
        found = variables.open_file(Path(source).expanduser(), variable, names, resources)
        files = str(source)
    elif paths := _listed_paths(source):
        found = variables.open_files(paths, variable, names)
        files = f"{len(paths)} files, {paths[0]} to {paths[-1]}"
        if len(paths) == 1:
            files = str(paths[0])
    else:
        if np.ma.is_masked(source):
            raise ValueError("a mask would be ignored; pass array.filled(0) to mark it as blocked")
        if variable is not None:
            warnings.warn(f"variable={variable!r} has no effect on an array", stacklevel=3)
        array = stored_array.in_memory(np.asarray(source))
        check_shape(array.shape, names)
        return Selection([array], names, None), "an array"
    return Selection(found.parts, names, files), f"{found.name} in {files}"


def open_known(
    known: Source | None,
    variable: str | None,
    source: Source,
    true: Selection,
    resources: contextlib.ExitStack,
) -> tuple[Selection | None, str]:
    """Open the transmitter's version, if there is one, of the `true` channels from `source`."""
    if known is None:
        if variable is not None:
            raise ValueError(
                "known_variable is for a second file; name that with known, or pass "
                f"known={variable!r} for a variable beside the true channels"
            )
        return None, ""
    if isinstance(known, str) and true.files and variable is None and not _names_a_file(known):
        stored, origin = open_source(source, known, true.names, resources)
    else:
        stored, origin = open_source(known, variable, true.names, resources)
    if stored.shape != true.shape:
        raise ValueError(
            f"known has the shape {list(stored.shape)}, but the true channels have "
            f"{list(true.shape)}; store an estimate of each channel, with the same axes"
        )
    return stored, origin


def _names_a_file(text: str) -> bool:
    return text.lower().endswith(_FILE_ENDINGS) or Path(text).expanduser().is_file()


def _listed_paths(source: object) -> list[Path]:
    """Return the checked paths if `source` lists files, and no paths if it holds numbers."""
    if isinstance(source, Iterator | set | frozenset):
        raise ValueError(
            f"the order of the files numbers the first axis, so a {type(source).__name__} will not "
            "do; pass a list, such as sorted(folder.glob('*.npy'))"
        )
    if isinstance(source, np.ndarray) and source.dtype.kind in "UO":
        source = source.tolist()
    if not isinstance(source, Sequence):
        return []
    if not source:
        raise ValueError("the list of files is empty; check the folder and the pattern")
    paths = [Path(item).expanduser() for item in source if isinstance(item, str | os.PathLike)]
    if 0 < len(paths) < len(source):
        raise ValueError(
            f"only {len(paths)} of the {len(source)} entries of the list are files; pass files "
            "only, or one array"
        )
    for path, count in collections.Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise ValueError(f"{path} is listed {count} times; list each file once")
    return paths
