"""The `jaxbda` command."""
