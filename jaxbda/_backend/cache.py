"""A folder of compiled programs that outlasts the process.

Loading a program runs it, so only what the user alone could have written is read. Any fault of the disk, or of an
entry, costs only the time to compile again.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 500_000_000

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def read(name: str) -> bytes | None:
    with contextlib.suppress(OSError):
        if (folder := _folder()) is None:
            return None
        with (folder / name).open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum == _checksum(name, content):
            with contextlib.suppress(OSError):  # a disk that is read-only still serves
                os.utime(folder / name)
            return content
    return None


def write(name: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        if (folder := _folder()) is None:
            return
        descriptor, draft = tempfile.mkstemp(dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, folder / name)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _folder() -> Path | None:
    """None if the cache is turned off, or others could write to it."""
    parent = os.environ.get("JAXBDA_CACHE", platformdirs.user_cache_dir("jaxbda"))
    if not parent:
        return None
    folder = Path(os.path.expanduser(parent), "jaxbda-programs")  # of its own, since it is trimmed
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    if os.name != "posix":  # where a user's cache folder is theirs alone, and these bits mean nothing
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _trim(folder: Path) -> None:
    """Those that were used longest ago go first."""
    entries = [(path.stat(), path) for path in folder.iterdir()]
    size = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        size += status.st_size
        if size > MOST_BYTES:
            path.unlink(missing_ok=True)
