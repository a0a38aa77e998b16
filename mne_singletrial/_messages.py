"""Telling the user: warnings, the log level and progress, from parallel workers too."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from html import escape
from typing import Any, TypeVar, cast

import mne
from mne.parallel import parallel_func
from mne.utils import ProgressBar, logger

from ._checks import listing
from ._docs import fill_doc

Function = TypeVar("Function", bound=Callable[..., Any])
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    """Warn at the user's own line. MNE's `warn` would be silent at level ERROR."""
    held = _held.get()
    if held is not None:
        held.append(message)
        return
    frame = inspect.currentframe()
    stacklevel = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


@contextmanager
def hold_warnings() -> Iterator[list[str]]:
    """Keep a block's warnings in a list, to be passed on or dropped."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


class LogLevelKeeper(ContextDecorator):
    """Puts MNE's log level back once the last of several overlapping calls has ended.

    MNE has one level for all threads. A call with ``verbose`` notes it, sets its own and restores
    what it noted, which in parallel threads may be another call's.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.n_calls = 0
        self.level = logger.level

    def __enter__(self) -> None:
        with self.lock:
            if self.n_calls == 0:
                self.level = logger.level
            self.n_calls += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.n_calls -= 1
            if self.n_calls == 0:
                logger.setLevel(self.level)


keeping_log_level = LogLevelKeeper()


def reporting(function: Function) -> Function:
    """Make a public function follow ``verbose``, and give each warning once, as it returns.

    Its docstring is filled with the shared text, as by `fill_doc`.
    """
    # MNE would fill the docstring with its own text, and take any percent sign for a placeholder.
    docstring = function.__doc__
    function.__doc__ = None
    logged = mne.verbose(function)
    function.__doc__ = docstring

    @wraps(function)
    def wrapper(*args: Any, verbose: Any = None, **kwargs: Any) -> Any:
        if verbose is None and args:  # a method follows its estimator
            verbose = getattr(args[0], "verbose", None)
        with keeping_log_level, hold_warnings() as held:
            result = logged(*args, verbose=verbose, **kwargs)
        for message in dict.fromkeys(held):
            warn(message)
        return result

    return cast(Function, fill_doc(wrapper))


def progress(items: Sequence[Any]) -> Iterable[Any]:
    """Show a progress bar once the work has taken two seconds, if the log level allows."""
    return ProgressBar(items, mesg="Fitting", delay=2)


def _with_warnings(function: Callable[..., Any], item: Any) -> tuple[Any, list[str]]:
    """Return ``function(item)`` and its warnings, which a worker could not show to the user."""
    with hold_warnings() as held:
        return function(item), held


def run_all(
    function: Callable[..., Any],
    items: Sequence[Any],
    n_jobs: int | None,
    labels: Sequence[str] | None = None,
) -> list[Any]:
    """Return ``function(item)`` for each item, and pass on the warnings that are new.

    Each warning is given once, after the ``labels`` of all the items that gave it.
    """
    if len(items) <= 1:
        n_jobs = 1
    parallel, call, _ = parallel_func(partial(_with_warnings, function), n_jobs)
    results = parallel(call(item) for item in progress(items))
    already_given = list(_held.get() or [])
    sources: dict[str, list[int]] = {}  # for each new message, the items that gave it
    for index, (_, held) in enumerate(results):
        for message in dict.fromkeys(held):
            if message not in already_given:
                sources.setdefault(message, []).append(index)
    for message, indices in sources.items():
        if labels:
            message = f"{listing([labels[index] for index in indices], len(indices))}: {message}"
        warn(message)
    return [result for result, _ in results]


def html_table(title: str, rows: dict[str, Any]) -> str:
    """Return an HTML table of names and values, for a notebook or a report."""
    cells = "".join(
        f"<tr><th>{escape(key)}</th><td>{escape(str(value))}</td></tr>"
        for key, value in rows.items()
    )
    return f'<table class="table"><tr><th colspan="2">{escape(title)}</th></tr>{cells}</table>'
