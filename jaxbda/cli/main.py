"""The entry point: it gives every fault one line."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from jaxbda.cli.fit import fit
from jaxbda.cli.messages import say
from jaxbda.cli.simulate import simulate
from jaxbda.wording import for_the_shell

INTERRUPTED = 130


@click.group(commands=[fit, simulate], context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="jaxbda")
def jaxbda() -> None:
    """Exact Bayesian inference for stochastic epidemic models."""


def main() -> NoReturn:
    status = run(sys.argv[1:])
    if status == INTERRUPTED:  # XLA may still be at work, and all that is worth keeping is on the disk
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """The exit status."""

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        say(f"Warning: {for_the_shell(message)}")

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
            say(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {for_the_shell(error)}")
        except (ValueError, TypeError, RuntimeError, MemoryError) as error:
            say(f"Error: {for_the_shell(error) or type(error).__name__}")
        return 1
