"""Counting what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """The names of the functions lowered inside the block, whether or not a persistent cache then serves them."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
