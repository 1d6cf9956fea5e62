"""What the command line says, apart from its results."""

import click


def say(message: str) -> None:
    """One line, on standard error."""
    click.echo(" ".join(line.strip() for line in message.strip().splitlines() if line.strip()), err=True)
