"""Files that are whole or absent, as private as those that they replace, and written by one job at a time."""

import contextlib
import os
import secrets
import shutil
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxbda.wording import Wording

ANOTHER_PATH = Wording("another path", "another --out")

_PATIENCE = 0.5  # seconds, in which a claim that was only a look has ended


def as_path(path: str | os.PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path is {path!r:.80}. Give a file's name, such as 'fit.nc'.")
    return Path(path).expanduser()


def write_whole(path: Path, content: bytes, like: Path | None = None) -> None:
    """It takes the place of `path` only once it is on the disk, with the permissions of that file or of `like`."""
    with _draft_for(path, like or path) as draft:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path.resolve())


def check_writable(path: Path) -> None:
    with _draft_for(path, path):
        pass


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """No other job can claim the file meanwhile. The system ends the claim of a job that is killed."""
    name = _beside(path, "claim.lock")
    lock = filelock.FileLock(name, _PATIENCE, mode=0o666)  # it is empty, and the next job may be another user's
    try:
        if name.parent.is_dir():  # filelock would make the folder
            lock.acquire()
    except filelock.Timeout:
        mend = "Wait for it to end, or give " + ANOTHER_PATH
        raise FileExistsError(f"Another job is writing {path}. " + mend + ".") from None
    except OSError:
        pass  # a folder that cannot be written can still be read, and some disks have no locks
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):  # on Windows, releasing removes it
                name.unlink()
            lock.release()


def remove_drafts(path: Path) -> None:
    """Those left by a process that was killed as it wrote."""
    pattern = _beside(path, "*.part")
    for draft in pattern.parent.glob(pattern.name):
        draft.unlink(missing_ok=True)


def _beside(path: Path, ending: str) -> Path:
    """A hidden file that belongs to this one, under whatever link it is named."""
    path = path.resolve()
    return path.parent / f".jaxbda-{zlib.crc32(os.fsencode(path.name)):08x}-{ending}"


@contextlib.contextmanager
def _draft_for(path: Path, like: Path) -> Iterator[Path]:
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Give " + ANOTHER_PATH + ".")
    draft = _beside(path, f"{secrets.token_hex(4)}.part")
    try:
        draft.touch(0o600 if like.exists() else 0o666, exist_ok=False)
        if like.exists():
            _copy_permissions(like, draft)
        yield draft
    except OSError as error:
        mend = "Give " + ANOTHER_PATH + ", in a folder that you can write to and that has room."
        raise type(error)(f"Cannot write {path}: {error.strerror or error}. " + mend) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _copy_permissions(original: Path, draft: Path) -> None:
    """What the original's group may do is not handed to another group."""
    status = original.stat()
    if draft.stat().st_gid != status.st_gid:
        try:
            shutil.chown(draft, group=status.st_gid)
        except OSError:
            draft.chmod(stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)
            return
    shutil.copystat(original, draft)  # with its list of who else may read it, on Linux
