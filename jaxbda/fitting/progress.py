"""One bar for all the chains, which move in step."""

import contextlib
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from jaxbda._backend.device import platform
from jaxbda.chains.run import Run


class Bar:
    """Steps differ greatly in their work, so the time left goes by the work that warm-up foresees, and not by them."""

    def __init__(self, display: Any) -> None:
        self._display, self._seconds, self._work = display, 0.0, 0.0
        self.further = 0.0  # a chain's work that is foreseen after these steps
        self._last: tuple[float, float] | None = None  # the time, and the cost of the steps under way

    def start_at(self, run: Run, num_samples: int) -> None:
        self._display.total, self._display.n, self._last = run.last_step(num_samples), run.steps, None
        self._display.refresh()

    def show(self, run: Run) -> None:
        """The first chunk is not timed, since it may have had to compile."""
        display, now, learnt = self._display, time.monotonic(), run.adaptation
        if display.disable:
            return
        if self._last:
            self._seconds = 0.95 * self._seconds + now - self._last[0]
            self._work = 0.95 * self._work + (run.steps - display.n) * self._last[1]
            warming = max(run.num_warmup - run.steps, 0)
            left = warming * learnt.step_cost + (display.total - run.steps - warming) * learnt.sampling_cost
            left += self.further
            display.set_postfix_str(f"{display.format_interval(left * self._seconds / self._work)} left", refresh=False)
        self._last = now, float(learnt.step_cost)
        stage = "warm-up" if run.steps < run.num_warmup else "sampling further" if run.dropped else "sampling"
        display.set_description(f"{stage} on the {platform().upper()}", refresh=False)
        display.update(run.steps - display.n)


@contextlib.contextmanager
def open_bar(progress: bool | None, steps: int) -> Iterator[Bar]:
    with open_display(progress, steps, "compiling") as display:
        yield Bar(display)


def open_display(progress: bool | None, total: int, doing: str) -> Any:
    if progress not in (None, True, False):
        raise ValueError(f"progress is {progress!r}. Give True, False or None.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the text bar
        from tqdm.auto import tqdm

    shown = (_is_watched() if progress is None else progress) and jax.process_index() == 0
    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
    return tqdm(total=total, desc=doing, bar_format=layout, disable=not shown, dynamic_ncols=True, miniters=1)


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
