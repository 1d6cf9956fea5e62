"""`python -m jaxbda`."""

from jaxbda.cli.main import main

main()
