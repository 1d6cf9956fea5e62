"""Files that are whole or absent, and netCDF files that show any damage."""

import contextlib
import hashlib
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_SEAL = b"\njaxbda sha256 "
_SEAL_SIZE = len(_SEAL) + 64


def as_path(path: str | os.PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path is {path!r:.80}. Give a file's name, such as 'fit.nc'.")
    return Path(path).expanduser()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new file to fill, which takes the place of `path` only once it is whole and on the disk."""
    with _draft_for(path) as draft:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path.resolve())


def check_writable(path: Path) -> None:
    with _draft_for(path):
        pass


def remove_drafts(path: Path) -> None:
    """Those left by a process that was killed as it wrote."""
    for draft in path.resolve().parent.glob(_draft_name(path, "*")):
        draft.unlink(missing_ok=True)


def _draft_name(path: Path, tag: str) -> str:
    return f".jaxbda-{zlib.crc32(os.fsencode(path.name)):08x}-{tag}.part"


@contextlib.contextmanager
def _draft_for(path: Path) -> Iterator[Path]:
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Give another path.")
    draft = path.resolve().with_name(_draft_name(path, secrets.token_hex(4)))
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(
            f"Cannot write {path}: {error.strerror}. Give a path in a folder that you can write to."
        ) from None
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def seal(path: Path) -> None:
    """Append a checksum, where netCDF readers do not look. It is checked before any parser meets a damaged byte."""
    with path.open("rb+") as file:
        file.write(_seal_of(file, path.stat().st_size))


@contextlib.contextmanager
def open_sealed(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        expected = _seal_of(file, os.fstat(file.fileno()).st_size - _SEAL_SIZE)
        if file.read() != expected:
            raise ValueError(
                f"{path} is damaged, or was not written by jaxbda: its checksum is wrong or missing. "
                "It is left as it is. Restore it from a copy, or give another path."
            )
        file.seek(0)
        yield file


def _seal_of(file: IO[bytes], size: int) -> bytes:
    digest = hashlib.sha256()
    for offset in range(0, size, 2**20):
        digest.update(file.read(min(2**20, size - offset)))
    return _SEAL + digest.hexdigest().encode()
