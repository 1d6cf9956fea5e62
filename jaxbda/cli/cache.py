"""Compiled code, kept between runs in JAX's persistent cache."""

import contextlib
import os
import re
import tempfile
from pathlib import Path

import jax
import platformdirs

UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '(\w+)'"  # as JAX warns of it


def keep_compiled_code() -> None:
    """A folder that cannot be written costs only the time to compile again."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("jaxbda"))
    if not folder or "://" in folder:  # turned off, or remote, by the user
        return
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        jax.config.update("jax_compilation_cache_dir", folder)


def drop_unreadable(warning: str) -> bool:
    """Whether that is JAX's warning of a damaged entry, and room was made for a new one.

    JAX then compiles the program, but keeps no entry where it finds a file. It names only the program, so all the
    entries of that name go.
    """
    if match := re.match(UNREADABLE_ENTRY, warning):
        entries = list(Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{match[1]}-*-cache"))
        with contextlib.suppress(OSError):
            for entry in entries:
                entry.unlink(missing_ok=True)
            return bool(entries)
    return False
