"""Finds the channels' variable in a file, or in each of a list of files, and stacks its cells."""

import contextlib
import itertools
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from vp_sionna.channels.files.axes import RESHAPE, check_shape
from vp_sionna.channels.files.formats import list_arrays
from vp_sionna.channels.files.stored_array import (
    MAX_VALUES,
    Index,
    StoredArray,
    UnreadableFile,
    stack,
)

_READ_ERRORS = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
_DAMAGE = (*_READ_ERRORS, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError)
_WILDCARDS = {"{:}": r"\{(\d+)\}", "(:)": r"(?:\((\d+)\))?"}  # A lone struct has no index.
_MAX_LISTED = 20
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_POLAR_WORD = re.compile(r"(abs|ampl?|amplitude|mag|magnitude|modulus|ang|angle|arg|pha|phase)s?")
_CARTESIAN_WORDS = {"re", "real", "im", "imag", "in", "quadrature"}


class Variable(NamedTuple):
    """The channels as a file holds them."""

    parts: list[StoredArray]
    """This is one array, or two with the real and the imaginary parts."""
    name: str
    shown_shape: tuple[int, ...]
    """This shape has an axis for each wildcard, although several may share one axis name."""
    drops_last_singletons: bool


def open_file(
    path: Path, variable: str | None, names: list[str], resources: contextlib.ExitStack
) -> Variable:
    """Open the `variable`, or for None the only candidate. It is readable while `resources` is."""
    found = _find(path, variable, len(names), "complex" in names, resources)
    subject = f"{found.name} in {path}"
    check_shape(found.parts[0].shape, names, subject, found.drops_last_singletons)
    _warn_of_other_rank(found, names)
    _warn_of_polar_form(found)
    return found


def open_files(paths: list[Path], variable: str | None, names: list[str]) -> Variable:
    """Stack the variable of each file along the first of the named axes."""
    files = [_listed_file(path, variable, names) for path in paths]
    parts = [stack(list(own)) for own in zip(*(file.parts for file in files), strict=True)]
    if len(parts) == 1 and parts[0].kind == "real" and "complex" not in names:
        raise _real_only(files[0].name, paths[0])
    shown_shape = max((file.shown_shape for file in files), key=len)
    stacked = Variable(parts, files[0].name, (len(files), *shown_shape), False)
    _warn_of_other_rank(stacked, names)
    _warn_of_polar_form(stacked)
    return stacked


def _listed_file(path: Path, variable: str | None, names: list[str]) -> Variable:
    """Return a variable that opens its file for each read, as thousands cannot all stay open."""
    num_axes, has_parts_axis = len(names) - 1, "complex" in names

    def find(resources: contextlib.ExitStack) -> Variable:
        return _find(path, variable, num_axes, has_parts_axis, resources, may_be_real=True)

    def reopening(number: int, part: StoredArray) -> StoredArray:
        def read(index: Index) -> np.ndarray:
            with contextlib.ExitStack() as resources:
                again = find(resources)
                values = again.parts[number].read(index)
            # MATLAB stores the zeros of a blocked location as real. No other channel is real.
            must_be_complex = len(again.parts) == 1 and not has_parts_axis
            if must_be_complex and np.isrealobj(values) and np.nan_to_num(values).any():
                raise _real_only(again.name, path)
            return values

        return part._replace(read=read)

    with contextlib.ExitStack() as resources:
        found = find(resources)
    subject = f"the files make the axis {names[0]!r}; beside that, {found.name} in {path}"
    check_shape(found.parts[0].shape, names[1:], subject, found.drops_last_singletons)
    return found._replace(parts=[reopening(*numbered) for numbered in enumerate(found.parts)])


def _real_only(name: str, path: Path) -> ValueError:
    return ValueError(
        f"channels must be complex, but {name} in {path} is real only; name two real parts with "
        "--variable REAL,IMAG, or call the axis that holds them complex in --axes"
    )


def _find(
    path: Path,
    variable: str | None,
    num_axes: int,
    has_parts_axis: bool,
    resources: contextlib.ExitStack,
    may_be_real: bool = False,
) -> Variable:
    with path.open("rb") as file:
        magic = file.read(128)  # A missing file is no damage.
    with _reporting_damage(path):
        arrays, drops_last_singletons = list_arrays(path, magic, resources)
    if variable is None:
        chosen = _candidates(arrays, has_parts_axis)
        if len(chosen) > 1:
            raise ValueError(
                f"{path} has several arrays that could be the channels: {_listing(arrays)}; pick "
                "one with --variable (or --known-variable), where {:} or (:) in place of an index "
                "takes them all"
            )
        if may_be_real and len(arrays) == 1:
            chosen = list(arrays)
    else:
        chosen = [name.strip().removeprefix("/") for name in variable.split(",")]
    found = [_named(path, arrays, name, num_axes) for name in chosen]
    parts = [_with_reported_damage(part, path) for part, _ in found]
    usable_kinds = [["complex"], ["real", "real"]]
    if has_parts_axis or may_be_real:
        usable_kinds.append(["real"])
    if [part.kind for part in parts] == ["complex", "complex"]:
        raise ValueError(
            f"{variable!r} names two complex arrays, but a comma joins a real and an imaginary "
            f"part; if {chosen[1]} is what the transmitter knows, pass --variable {chosen[0]} "
            f"--known {chosen[1]} (in Python, known={chosen[1]!r})"
        )
    if [part.kind for part in parts] not in usable_kinds:
        if has_parts_axis and not parts and any(x.kind == "real" for x in arrays.values()):
            raise ValueError(
                f"found no real array with an axis of size 2 and {num_axes} axes in all in {path}, "
                f"which has {_listing(arrays)}. {RESHAPE}"
            )
        wanted = "real array with an axis of size 2" if has_parts_axis else "complex array"
        raise ValueError(
            f"found no {wanted} to read in {path}, which has {_listing(arrays) or 'no arrays'}; "
            "a channel cannot be real only or sparse, and pickled objects are never loaded. Name "
            "two real parts with --variable REAL,IMAG, or call the axis that holds them complex "
            "in --axes"
        )
    if len({(part.extent.cell_shapes(), shape) for part, shape in found}) > 1:
        raise ValueError(f"the two parts in {path} differ in shape: {_listing(arrays)}")
    return Variable(parts, ",".join(chosen), found[0][1], drops_last_singletons)


def _warn_of_other_rank(variable: Variable, names: list[str]) -> None:
    shape = variable.shown_shape
    if len(shape) != len(names):
        sizes = itertools.zip_longest(names, variable.parts[0].shape, fillvalue=1)
        warnings.warn(
            f"{variable.name} has shape {list(shape)}, but {len(names)} axes are named, so it "
            f"is read as {', '.join(f'{name} = {size}' for name, size in sizes)}. If that is not "
            f"what you meant, name each of its {len(shape)} axes once",
            stacklevel=5,
        )


def _warn_of_polar_form(variable: Variable) -> None:
    # The groups and structs that hold the parts say nothing about them.
    own_names = [re.split(r"[./]", name)[-1] for name in variable.name.split(",")]
    words = {word.lower() for name in own_names for word in _WORDS.findall(name)}
    is_polar = any(map(_POLAR_WORD.fullmatch, words))
    if len(variable.parts) == 2 and is_polar and not words & _CARTESIAN_WORDS:
        warnings.warn(
            f"{variable.name} is read as the real and the imaginary part, but these names suggest "
            "a magnitude and a phase; if so, pass the array magnitude * exp(1j * phase)",
            stacklevel=5,
        )


def _with_reported_damage(array: StoredArray, path: Path) -> StoredArray:
    def read(index: Index) -> np.ndarray:
        with _reporting_damage(path):
            return array.read(index)

    return array._replace(read=read)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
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
    if len(described) > _MAX_LISTED:
        described[_MAX_LISTED:] = ["..."]
    return ", ".join(described)


def _candidates(arrays: dict[str, StoredArray], has_parts_axis: bool) -> list[str]:
    def fits(array: StoredArray) -> bool:
        has_parts = array.kind == "real" and len(array.shape) > 2 and 2 in array.shape
        return array.kind == "unread" or (has_parts if has_parts_axis else array.kind == "complex")

    return [name for name, array in arrays.items() if fits(array) and not array.is_alias]


def _named(
    path: Path, arrays: dict[str, StoredArray], name: str, num_axes: int
) -> tuple[StoredArray, tuple[int, ...]]:
    """Return what `name` matches, and its shape with a first axis for each wildcard."""
    if (whole := arrays.get(re.split(r"[.{(]", name)[0])) and whole.kind == "unread":
        raise ValueError(
            f"{name} in {path} is over the limit of {MAX_VALUES} values, and a .mat file before "
            "v7.3 cannot be read in part; save it with -v7.3 and select a part, or save a part"
        )
    if name in arrays:
        return arrays[name]._replace(place=f"{name} in {path}"), arrays[name].shape
    pattern = re.escape(name)
    for wildcard, index in _WILDCARDS.items():
        pattern = pattern.replace(re.escape(wildcard), index)
    matches = filter(None, map(re.compile(pattern).fullmatch, arrays))
    cells = {
        tuple(map(int, match.groups("1"))): arrays[match[0]]._replace(place=f"{match[0]} in {path}")
        for match in matches
    }
    if not cells:
        raise ValueError(f"{path} has no variable {name!r}; it has {_listing(arrays) or 'none'}")
    cells = dict(sorted(cells.items()))
    grid = tuple(map(max, zip(*cells)))
    # Some formats list an empty cell with a size of 0, and the others leave a gap.
    starts = {index[: n + 1] for index in cells for n in range(len(grid))}
    has_gaps = any(last > 1 and (*first, last - 1) not in starts for *first, last in starts)
    num_filled = sum(0 not in cell.shape for cell in cells.values())
    if has_gaps or num_filled < len(cells):
        raise ValueError(
            f"some cells of {name} in {path} are empty: only {num_filled} of {math.prod(grid)} "
            "hold an array; pick one by its index, or save them without the empty ones"
        )
    in_a_row = stack(list(cells.values()), f"{name} in {path}")
    shown_shape = (*grid, *in_a_row.shape[1:])
    if len(in_a_row.shape) == num_axes:  # All wildcards share one axis.
        return in_a_row, shown_shape
    return _nested(cells, name, path), shown_shape


def _nested(cells: dict[tuple[int, ...], StoredArray], name: str, path: Path) -> StoredArray:
    """Stack the sorted `cells` with an axis for each wildcard in `name`."""
    if () in cells:
        return cells[()]
    inner_stacks = []
    for number, group in itertools.groupby(cells, key=lambda index: index[0]):
        inner_name = re.sub(r"(?<=[{(]):", str(number), name, count=1)
        inner_stacks.append(_nested({index[1:]: cells[index] for index in group}, inner_name, path))
    return stack(inner_stacks, f"{name} in {path}")
