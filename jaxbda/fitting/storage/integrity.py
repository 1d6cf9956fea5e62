"""Whether a saved fit holds what was written.

HDF5 can crash or hang on a damaged file, so this process parses only bytes that are known to be sound. A seal after the
netCDF content shows that at once. Any program that opens the file for writing drops the seal, and the content is then
checked by another process.
"""

import hashlib
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

from jaxbda.fitting.storage import checksums
from jaxbda.fitting.storage.files import ANOTHER_PATH

_SEAL = b"\njaxbda sha256 "
_SEAL_SIZE = len(_SEAL) + 64
_HDF5 = b"\x89HDF\r\n\x1a\n"
_LENGTH = slice(40, 48)  # where the header of a file without checksums states its length
_PATIENCE = 30.0  # seconds that the check may take, and one more for each megabyte


def seal_of(content: bytes | memoryview) -> bytes:
    """It follows the content, where netCDF readers do not look."""
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


def sound_bytes(path: Path) -> bytes:
    content = path.read_bytes()
    if content[-_SEAL_SIZE:] == seal_of(memoryview(content)[:-_SEAL_SIZE]):
        return content
    is_rewritten = content.startswith(_HDF5) and not content[-_SEAL_SIZE:].startswith(_SEAL)
    if not is_rewritten:
        raise _damaged(path)
    changed = _changed_parts(path, content)
    if changed:
        raise _refusal(f"{path} is damaged or was edited: its {changed[0].lstrip('@')!r} is not as it was saved.")
    if changed is None:
        if int.from_bytes(content[_LENGTH], "little") != len(content):  # so it was not HDF5 that took the seal off
            raise _damaged(path)
        warnings.warn(
            f"Another program has opened {path} for writing. It is from a release of jaxbda that kept no checksums of "
            "the content, so an edit would not show. Save it again to give it those.",
            stacklevel=5,
        )
    return content


def _changed_parts(path: Path, content: bytes) -> list[str] | None:
    command = [sys.executable, "-P", checksums.__file__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    limit = _PATIENCE + len(content) / 1e6
    try:
        check = subprocess.run(command, input=content, env=environment, capture_output=True, check=True, timeout=limit)
    except subprocess.SubprocessError as error:
        raise _damaged(path) from error
    return json.loads(check.stdout)


def _damaged(path: Path) -> ValueError:
    return _refusal(f"{path} is damaged, or was not written by jaxbda.")


def _refusal(fault: str) -> ValueError:
    return ValueError(f"{fault} It is left as it is. Restore it from a copy, or give " + ANOTHER_PATH + ".")
