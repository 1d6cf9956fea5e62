"""The entry point: it keeps compiled code between runs, and gives every fault one line."""

import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click
import jax
import platformdirs

from jaxbda.cli.fit import fit
from jaxbda.cli.messages import for_the_shell, say
from jaxbda.cli.simulate import simulate

INTERRUPTED = 130


@click.group(commands=[fit, simulate], context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="jaxbda")
def jaxbda() -> None:
    """Exact Bayesian inference for stochastic epidemic models."""


def main() -> NoReturn:
    keep_compiled_code()
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """The exit status."""

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        say(f"Warning: {for_the_shell(str(message))}")

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            return jaxbda.main(arguments or ["--help"], "jaxbda", standalone_mode=False) or 0
        except click.ClickException as error:
            say(f"Error: {error.format_message()}")
            return error.exit_code
        except click.Abort:
            say("Interrupted.")
            return INTERRUPTED
        except OSError as error:
            say(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
        except (ValueError, TypeError, RuntimeError, MemoryError) as error:
            say(f"Error: {for_the_shell(str(error)) or type(error).__name__}")
        return 1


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
