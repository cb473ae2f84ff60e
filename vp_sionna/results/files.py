"""Writing files so that nothing is lost: checks up front, a lock, and atomic replacement."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock


def writable_path(path: str | os.PathLike) -> Path:
    """`path` with links resolved, once a file is known to be writable there."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(
            f"cannot write {path}: it is not a writable file; choose another path"
        )
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise type(error)(
            f"cannot write {path}: {error.strerror}; create the folder {target.parent} or choose "
            "another path"
        ) from None
    return target


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Be the only writer of `path`. The system frees the lock if the process dies."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(
            f"another sweep is writing {path}; wait for it, or use another file and another seed "
            "and merge the two"
        ) from None
    try:
        yield
    finally:
        lock.release()


def replace_text(path: Path, text: str) -> None:
    """Write `text`, holding the lock. Whatever happens, `path` is wholly old or wholly new."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise type(error)(
            f"cannot save {path}: {error.strerror}. The file is as it was last saved; make room "
            "and run the same command to go on from it"
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def plot_path(path: str | os.PathLike) -> Path:
    """`writable_path` for a figure."""
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"cannot tell the plot format of {path}; end it in .png, .pdf or .svg")
    return writable_path(path)
