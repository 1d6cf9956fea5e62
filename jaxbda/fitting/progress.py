"""One bar for all the chains, which move in step."""

import sys
import warnings
from typing import Any

import jax

from jaxbda.sampling.run import Run


def open_bar(progress: bool | None, steps: int) -> Any:
    if progress not in (None, True, False):
        raise ValueError(f"progress is {progress!r}. Give True, False or None.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the text bar
        from tqdm.auto import tqdm

    shown = (_is_watched() if progress is None else progress) and jax.process_index() == 0
    return tqdm(total=steps, desc="compiling", unit="step", disable=not shown, dynamic_ncols=True, miniters=1)


def start_at(bar: Any, run: Run) -> None:
    """Leave the compilation, and any steps taken before, out of the estimate of the time left."""
    if not bar.disable:
        bar.initial = bar.n = bar.last_print_n = run.steps
        bar.unpause()
        bar.refresh()


def show(bar: Any, run: Run) -> None:
    bar.set_description("warm-up" if run.steps < run.num_warmup else "sampling", refresh=False)
    bar.update(run.steps - bar.n)


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
