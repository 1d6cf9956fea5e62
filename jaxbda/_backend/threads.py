"""Work on other threads. XLA releases the interpreter's lock, so they use every core and Ctrl-C is seen at once."""

import atexit
import contextlib
import queue
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

import jax

from jaxbda._backend.device import force_vectorised
from jaxbda._backend.machine import usable_cores

# JAX keeps these for each thread apart.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    force_vectorised,
)
_POLL = 0.2  # seconds: on Windows an endless wait cannot be interrupted
_NAME = "jaxbda worker"


def in_background(jobs: Sequence[Callable[[], Any]]) -> list[Future]:
    """Start the jobs under the caller's JAX settings."""
    settings = [(setting, setting.value) for setting in _SETTINGS]
    futures: list[Future] = [Future() for _ in jobs]
    waiting: queue.SimpleQueue = queue.SimpleQueue()
    for pair in zip(jobs, futures, strict=True):
        waiting.put(pair)

    def work() -> None:
        with contextlib.ExitStack() as stack, contextlib.suppress(queue.Empty):
            for setting, value in settings:
                stack.enter_context(setting(value))
            while True:
                job, future = waiting.get_nowait()
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(job())
                    except BaseException as error:
                        future.set_exception(error)

    for _ in range(min(len(jobs), usable_cores())):
        threading.Thread(target=work, name=_NAME, daemon=True).start()
    return futures


@atexit.register
def _let_workers_finish() -> None:
    """XLA cannot be stopped, and crashes if the interpreter is taken down around it. Ctrl-C now ends all at once.

    The workers are daemons since Python's own wait for threads would end at Ctrl-C, and go on to that crash.
    """
    workers = [thread for thread in threading.enumerate() if thread.name == _NAME]
    if not workers:
        return
    with contextlib.suppress(OSError, ValueError):  # a closed stream, or an interpreter that is not on the main thread
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        print(end="", flush=True)
        workers[0].join(_POLL)
        if workers[0].is_alive():
            print("Waiting for JAX to finish what it began. Ctrl-C quits at once.", file=sys.stderr)
    for worker in workers:
        worker.join()


def result_of(future: Future) -> Any:
    while not future.done():
        wait([future], _POLL)
    return future.result()


def on_threads(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    futures = in_background([lambda job=job: jax.block_until_ready(job()) for job in jobs])  # type: ignore[misc]
    try:
        return [result_of(future) for future in futures]
    finally:
        for future in futures:
            future.cancel()
