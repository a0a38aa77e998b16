"""Running work: the log level, the progress bar and parallel jobs."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import mne
from joblib import Parallel, delayed
from mne.utils import ProgressBar


def progress(items: Sequence[Any]) -> Iterable[Any]:
    """Show a progress bar once the work has taken two seconds, if the log level allows."""
    return ProgressBar(items, mesg="Fitting", delay=2)


def log_level(verbose: Any) -> Any:
    """Set MNE's log level for a block, unless ``verbose`` is None."""
    return nullcontext() if verbose is None else mne.use_log_level(verbose)


def run_all(function: Callable[..., Any], items: Sequence[Any], n_jobs: int | None) -> list[Any]:
    """Call ``function`` on each item. joblib shares the cores out among its workers' BLAS."""
    if n_jobs is None or len(items) == 1:
        return [function(item) for item in progress(items)]
    return Parallel(n_jobs)(delayed(function)(item) for item in progress(items))
