"""From a variable, the names of its axes and a selection to [channels, users, antennas]."""

import contextlib
import itertools
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from vp_sionna.channels.files.formats import list_arrays
from vp_sionna.channels.files.stored_array import MAX_VALUES, StoredArray, UnreadableFile, stack
from vp_sionna.spec import checks

_READ_ERRORS = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
_DAMAGE = (*_READ_ERRORS, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError)
_WILDCARDS = {"{:}": r"\{(\d+)\}", "(:)": r"(?:\((\d+)\))?"}  # A lone struct has no index.
_MAX_LISTED = 20
_ROLES = {name + s: name for name in ("user", "antenna") for s in ("", "s")} | {"complex": "part"}
_MISLEADING_NAMES = {
    r"(?<![a-z])(n|nr|num|max)?(multi|sub|time|channel)?(path|tap|delay|ray|cluster|cir|mpc|lag|tau"
    r"|toa|echo|impulse|scatterer)(id|idx|index|num|bin|tap|sample|response)?(e?s)?(?![a-z])": (
        "but paths and taps add up to one channel, so the BER will be wrong; save the frequency "
        "response (Sionna RT's cfr, or an FFT over the taps) and call its axis subcarrier"
    ),
    r"(?<![a-z])(n?[rt]x|ant|user|usr|ue)": (
        "but if it runs over users or transmit antennas, call it user or antenna"
    ),
}


class Selection:
    """The numbers of the chosen channels, users and antennas, each counted over all its axes."""

    def __init__(self, parts: list[StoredArray], names: list[str], path: Path | None) -> None:
        self.parts, self.names, self.path = parts, names, path
        self.shape = parts[0].shape + (1,) * (len(names) - len(parts[0].shape))
        self.roles = [_ROLES.get(name, "batch") for name in names]
        sizes = self.sizes("part")
        if sizes not in ([], [2]) or (sizes and (len(parts), parts[0].kind) != (1, "real")):
            raise ValueError(
                f"the name complex is for one axis of size 2 in a real array, got size {sizes[0]} "
                f"in {parts[0].dtype} of shape {list(self.shape)}; check the order of the axes"
            )
        if not sizes and len(parts) == 1 and parts[0].kind != "complex":
            raise ValueError(
                f"channels must be complex, got a real-only array of {parts[0].dtype}; if an axis "
                "holds the real and imaginary parts, call it complex"
            )
        for name, size in zip(self.sizes("batch", names), self.sizes("batch")):
            advice = [text for form, text in _MISLEADING_NAMES.items() if re.search(form, name)]
            if size > 1 and advice:
                fault = f"the axis {name!r} of size {size} is taken as separate channels"
                warnings.warn(f"{fault}, {advice[0]}", stacklevel=3)

    def sizes(self, role: str, values: Sequence | None = None) -> list:
        """The sizes, or the other `values`, of the axes with that role."""
        return [x for x, own in zip(values or self.shape, self.roles) if own == role]

    def channels(self, values_each: int, **selected: Any) -> np.ndarray:
        """The channels with the `selected` entries of the axes so named."""
        kept: list[Sequence[int]] = list(map(range, self.shape))
        for plural, entries in selected.items():
            axes = [n for n, name in enumerate(self.names) if name in (plural, plural[:-1])]
            if entries is not None and len(axes) != 1:
                raise ValueError(
                    f"to select {plural}, exactly one axis must be called {plural[:-1]}, but the "
                    f"axes are {','.join(self.names)}; rename one"
                )
            for axis in axes:
                kept[axis] = numbers(plural, entries, self.shape[axis])
        count = math.prod(map(len, self.sizes("batch", kept))) * values_each
        if self.path and count > MAX_VALUES:
            raise ValueError(
                f"{count} values are selected of the shape {list(self.shape)} in {self.path}, over "
                f"the limit of {MAX_VALUES}; take fewer with --select-users, --select-antennas, "
                "--select-subcarriers or --select-snapshots"
            )
        grid = np.ix_([0], *self.sizes("batch", kept))
        return np.ravel(np.ravel_multi_index(grid, [1, *self.sizes("batch")]))

    def read(self, *chosen: Any) -> np.ndarray:
        """The `chosen` channels, users and antennas, as a new array [channels, U, M]."""
        index: list[Any] = [None] * len(self.shape)
        for role, flat in zip(("batch", "user", "antenna"), np.ix_(*chosen)):
            for axis in reversed(self.sizes(role, range(len(index)))):
                flat, index[axis] = np.divmod(flat, self.shape[axis])
        with _reporting_damage(self.path):
            halves = [
                part.read(tuple(half if i is None else i for i in index[: len(part.shape)]))
                for part in self.parts
                for half in np.arange(1 + ("part" in self.roles)).reshape(-1, 1, 1, 1)
            ]
        h = halves[0] if len(halves) == 1 else halves[0] + 1j * halves[1]
        return np.ascontiguousarray(h).reshape(tuple(map(len, chosen)))


def axis_names(axes: str | Sequence[str]) -> list[str]:
    """The checked names, in lower case."""
    given = axes.split(",") if isinstance(axes, str) else list(axes or ())
    names = [name.strip().lower() for name in given]
    if not {"user", "antenna"} <= set(map(_ROLES.get, names)) or not all(names):
        raise ValueError(
            f"axes must name every axis, with at least one 'user' and one 'antenna', got {axes!r}; "
            "for example --axes antenna,user,batch"
        )
    return names


def numbers(name: str, chosen: Any, available: int) -> Sequence[int]:
    """The checked indices, in the order that `chosen` yields them; all of them for None."""
    if chosen is None:
        return range(available)
    # One more than there are must hold a fault, so an endless generator is refused too.
    given = itertools.islice(chosen, available + 1) if np.iterable(chosen) else ()
    listed = [checks.integer(f"each of the selected {name}", n, 0, available - 1) for n in given]
    if not listed:
        raise ValueError(f"the selected {name} must be a list such as [0, 2], got {chosen!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"the selected {name} {listed} hold one twice; list each once")
    return listed


def check_shape(shape: tuple[int, ...], names: list[str], may_pad: bool = False) -> None:
    if len(shape) > len(names) or (len(shape) < len(names) and not may_pad) or 0 in shape:
        raise ValueError(
            f"the array has shape {list(shape)}, and {len(names)} axes are named; name "
            f"each of its {len(shape)} axes, singleton ones too, and leave none empty"
        )


def open_variable(
    path: Path, variable: str | None, names: list[str], resources: contextlib.ExitStack
) -> tuple[list[StoredArray], str]:
    """One array or two real parts, and their name. A `variable` of None is the only candidate."""
    with path.open("rb") as file:
        magic = file.read(128)  # A missing file is no damage.
    with _reporting_damage(path):
        arrays, drops_last_singletons = list_arrays(path, magic, resources)
    has_parts_axis = "complex" in names
    chosen = _candidates(arrays, has_parts_axis) if variable is None else variable.split(",")
    if variable is None and len(chosen) > 1:
        raise ValueError(
            f"{path} has several arrays that could be the channels: {_listing(arrays)}; pick one "
            "with --variable, where {:} or (:) in place of an index takes them all"
        )
    chosen = chosen if variable is None else [name.strip() for name in chosen]
    found = [_named(path, arrays, name, len(names)) for name in chosen]
    parts = [part for part, _ in found]
    if [x.kind for x in parts] not in [["complex"], ["real", "real"]] + [["real"]] * has_parts_axis:
        wanted = "real array with an axis of size 2" if has_parts_axis else "complex array"
        raise ValueError(
            f"found no {wanted} to read in {path}, which has {_listing(arrays) or 'no arrays'}; "
            "a channel cannot be real only or sparse, and pickled objects are never loaded. Name "
            "two real parts with --variable REAL,IMAG, or call the axis that holds them complex "
            "in --axes"
        )
    if len({(part.shape, shape) for part, shape in found}) > 1:
        raise ValueError(f"the two parts in {path} differ in shape: {_listing(arrays)}")
    check_shape(parts[0].shape, names, drops_last_singletons)
    if len(shape := found[0][1]) != len(names):
        sizes = itertools.zip_longest(names, parts[0].shape, fillvalue=1)
        warnings.warn(
            f"{','.join(chosen)} has shape {list(shape)}, but {len(names)} axes are named, so it "
            f"is read as {', '.join(f'{name} = {size}' for name, size in sizes)}. If that is not "
            f"what you meant, name each of its {len(shape)} axes once",
            stacklevel=3,
        )
    return parts, ",".join(chosen)


@contextlib.contextmanager
def _reporting_damage(path: Path | None) -> Iterator[None]:
    try:
        yield
    except UnreadableFile as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(
            f"cannot read {path}: it is truncated or damaged ({error}); copy or export it again"
        ) from error


def _listing(arrays: dict[str, StoredArray]) -> str:
    described = [f"{name} {list(a.shape)} {a.kind}" for name, a in arrays.items() if not a.is_alias]
    return ", ".join(described[:_MAX_LISTED] + ["..."] * (len(described) > _MAX_LISTED))


def _candidates(arrays: dict[str, StoredArray], has_parts_axis: bool) -> list[str]:
    def fits(array: StoredArray) -> bool:
        has_parts = array.kind == "real" and len(array.shape) > 2 and 2 in array.shape
        return array.kind == "unread" or (has_parts if has_parts_axis else array.kind == "complex")

    return [name for name, array in arrays.items() if fits(array) and not array.is_alias]


def _named(path: Path, arrays: dict, name: str, num_axes: int) -> tuple[StoredArray, tuple]:
    """What `name` matches, and its shape with a first axis per wildcard. These may share a name."""
    if (whole := arrays.get(re.split(r"[.{(]", name)[0])) and whole.kind == "unread":
        raise ValueError(
            f"{name} in {path} is over the limit of {MAX_VALUES} values, and a .mat file before "
            "v7.3 cannot be read in part; save it with -v7.3 and select a part, or save a part"
        )
    if name in arrays:
        return arrays[name], arrays[name].shape
    pattern = re.escape(name)
    for wildcard, index in _WILDCARDS.items():
        pattern = pattern.replace(re.escape(wildcard), index)
    matches = filter(None, map(re.compile(pattern).fullmatch, arrays))
    cells = {tuple(map(int, match.groups("1"))): arrays[match[0]] for match in matches}
    if not cells:
        raise ValueError(f"{path} has no variable {name!r}; it has {_listing(arrays) or 'none'}")
    grid, shapes = tuple(map(max, zip(*cells))), sorted({cell.shape for cell in cells.values()})
    is_one_axis = num_axes == 1 + len(shapes[0])  # Then the inner lists may differ in length.
    starts = {index[: n + 1] for index in cells for n in range(len(grid))}
    has_gaps = any(last > 1 and (*first, last - 1) not in starts for *first, last in starts)
    if len(shapes) > 1 or (has_gaps if is_one_axis else math.prod(grid) != len(cells)):
        raise ValueError(
            f"the cells of {name} in {path} differ in shape or some are empty: {len(cells)} of "
            f"{math.prod(grid)} have the shapes {shapes[:3]}; pick one by its index, or save one "
            "array"
        )
    ordered = [cells[index] for index in sorted(cells)]
    return stack(ordered, (len(cells),) if is_one_axis else grid), (*grid, *shapes[0])
