"""Writing files so that nothing is lost: checks up front, a lock, and atomic replacement."""

import contextlib
import errno
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

_WITHOUT_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_RETRY_SECONDS = (0.05, 0.1, 0.2, 0.5, 1, 2)
_STALE_LOCK_SECONDS = 0.2  # One attempt removes a dead holder's lock, and the next takes it.
_WAIT = "wait for it, or use another file and another seed and merge the two"


def writable_path(path: str | os.PathLike) -> Path:
    """Return `path` with links resolved, once a file is known to be writable there."""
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
    """Be the only writer of `path`. A file system with locks frees it if the process dies."""
    lock = _acquire(path)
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
        _replace(draft, path)
    except OSError as error:
        fix = "close it in other programs" if isinstance(error, PermissionError) else "make room"
        raise type(error)(
            f"cannot save {path}: {error.strerror}. The file is as it was last saved; {fix} "
            "and run the same command to go on from it"
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _acquire(path: Path) -> filelock.BaseFileLock:
    """Take the lock of `path`, or raise at once."""
    # filelock's own fallback would hide which kind of lock is in the way.
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(f"another sweep is writing {path}; {_WAIT}") from None
    except OSError as error:
        if error.errno not in _WITHOUT_LOCKS:
            raise
        return _acquire_by_existence(path)
    return lock


def _acquire_by_existence(path: Path) -> filelock.BaseFileLock:
    """Some cluster file systems have no locks. Only a dead holder on this host can be detected."""
    lock = filelock.SoftFileLock(path.with_name(f".{path.name}.soft-lock"))
    try:
        lock.acquire(timeout=_STALE_LOCK_SECONDS)
    except filelock.Timeout:
        raise BlockingIOError(
            f"another sweep is writing {path}, or was killed while it did. If it has ended, "
            f"delete {lock.lock_file}; otherwise {_WAIT}"
        ) from None
    return lock


def _replace(draft: Path, path: Path) -> None:
    for seconds in _RETRY_SECONDS:
        try:
            draft.replace(path)
            return
        except PermissionError:  # Windows refuses while a reader has the file open.
            time.sleep(seconds)
    draft.replace(path)


def plot_path(path: str | os.PathLike) -> Path:
    """Return `writable_path` for a figure."""
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".dat"):
        raise ValueError(
            f"cannot tell the plot format of {path}; end it in .png, .pdf or .svg, or in .dat for "
            "a table"
        )
    return writable_path(path)
