"""Several jobs give the result of one."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Event

import mne
import pytest
from joblib.externals.loky import get_reusable_executor
from mne.utils import ProgressBar, logger, use_log_level
from support import FAMILIES, FUNCTIONS, assert_same, small

import mne_singletrial as mst


@pytest.mark.parametrize(
    ("function", "by"),
    [*((function, None) for function in FUNCTIONS), (mst.subspace_regularization, "event_id")],
)
def test_jobs(function, by):
    epochs, _ = small(20, montage="biosemi64")
    with (
        pytest.warns(RuntimeWarning, match="n_jobs does not apply")
        if function is mst.dvca and not by
        else nullcontext()
    ):
        out = function(epochs, by=by, n_jobs=2)
    assert_same(out, function(epochs, by=by), 1e-8)


def test_warnings_reach_the_caller_from_workers(epochs):
    with pytest.warns(RuntimeWarning, match="Group '[ab]': dVCA did not converge"):
        mst.dvca(epochs, by="event_id", n_jobs=2, max_iter=1)


@pytest.mark.parametrize("function", FAMILIES)
def test_progress_follows_verbose(function, epochs, capsys, monkeypatch):
    construct = ProgressBar.__init__

    def without_delay(self, *arguments, **options):
        construct(self, *arguments, **options | {"delay": 0})

    monkeypatch.setattr(ProgressBar, "__init__", without_delay)
    function(epochs, verbose=False)
    assert capsys.readouterr() == ("", "")
    function(epochs, verbose=True)
    assert "100%" in capsys.readouterr().err


def test_groups_too_large_for_joblib_to_copy():
    epochs, truth = mst.simulate_epochs()
    options = {"components": truth.components[2], "by": "condition"}
    assert_same(mst.dvca(epochs, n_jobs=2, **options), mst.dvca(epochs, **options), 1e-6)


@pytest.mark.slowtest
def test_workers_follow_the_log_level(epochs, capfd):
    # Workers from an earlier test would write to that test's output.
    get_reusable_executor().shutdown()
    mst.dvca(epochs, by="event_id", n_jobs=2, verbose="error")
    assert "Fitting" not in capfd.readouterr().out
    mst.dvca(epochs, by="event_id", n_jobs=2, verbose="info")
    get_reusable_executor().shutdown()  # which flushes their output
    assert "Fitting 20 of 20 trials" in capfd.readouterr().out


def test_warnings_point_at_the_users_line(epochs):
    with pytest.warns(RuntimeWarning, match="did not converge") as caught:
        mst.dvca(epochs, max_iter=1)
    assert {warning.filename for warning in caught} == {__file__}


class HeldEpochs(mne.EpochsArray):
    """Epochs that keep whoever reads their samples waiting, until they are released."""

    def __init__(self, epochs):
        super().__init__(epochs.get_data(), epochs.info, tmin=epochs.tmin)
        self.reached = Event()
        self.released = Event()

    def get_data(self, *arguments, **options):
        self.reached.set()
        assert self.released.wait(60)
        return super().get_data(*arguments, **options)


def test_calls_that_overlap_leave_the_log_level_alone(epochs):
    """The first call to start is the first to end, so the second restores the first one's level."""
    inputs = [HeldEpochs(epochs), HeldEpochs(epochs)]
    with use_log_level("CRITICAL"), ThreadPoolExecutor(2) as pool:
        calls = []
        for held in inputs:
            calls.append(pool.submit(mst.compute_noise_cov, held, verbose="debug"))
            assert held.reached.wait(60)
        for held, call in zip(inputs, calls, strict=True):
            held.released.set()
            call.result()
        assert logger.level == logging.CRITICAL


def test_a_warning_that_groups_share_is_given_once(epochs, truth):
    with pytest.warns(RuntimeWarning) as caught:
        mst.kalman_smoother(epochs, components=truth.components, by="condition", order="latency")
    (message,) = (str(warning.message) for warning in caught)
    assert message.startswith("Group 'a', Group 'b': Ordering by estimated latency is circular")
