"""Several jobs give the result of one, also on a Dask cluster."""

import joblib
import pytest
from distributed import Client, LocalCluster
from mne.utils import ProgressBar
from support import assert_same, small

import mne_singletrial as mst
from mne_singletrial import _messages


@pytest.mark.parametrize("by", [None, "event_id"])
def test_jobs(function, by):
    epochs, _ = small(20, montage="biosemi64")
    assert_same(function(epochs, by=by, n_jobs=2), function(epochs, by=by), 1e-8)


def test_warnings_reach_the_caller_from_workers(epochs):
    with pytest.warns(RuntimeWarning, match="Group '[ab]': dVCA did not converge"):
        mst.dvca(epochs, by="event_id", n_jobs=2, max_iter=1)


def test_one_subject_per_task_on_dask():
    subjects, model = [small(20, rng=seed)[0] for seed in range(3)], mst.DVCA()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(**options) as cluster, Client(cluster), joblib.parallel_config("dask"):
        models = joblib.Parallel()(joblib.delayed(model.fit)(epochs) for epochs in subjects)
    assert not hasattr(model, "components_")  # the workers fitted their own copies
    for fitted, epochs in zip(models, subjects, strict=True):
        assert_same(fitted.apply(epochs), mst.dvca(epochs))


def test_progress_follows_verbose(function, epochs, capsys, monkeypatch):
    monkeypatch.setattr(_messages, "ProgressBar", lambda items, mesg, delay: ProgressBar(items))
    function(epochs, verbose=False)
    assert capsys.readouterr() == ("", "")
    function(epochs, verbose=True)
    assert "100%" in capsys.readouterr().err


def test_groups_too_large_for_joblib_to_copy():
    epochs, truth = mst.simulate_epochs()
    options = {"components": truth.components[2], "by": "condition"}
    assert_same(mst.dvca(epochs, n_jobs=2, **options), mst.dvca(epochs, **options), 1e-6)


def test_workers_follow_the_log_level(epochs, capfd):
    mst.dvca(epochs, by="event_id", n_jobs=2, verbose="error")
    assert "Fitting" not in capfd.readouterr().out


def test_warnings_point_at_the_users_line(epochs):
    with pytest.warns(RuntimeWarning, match="did not converge") as caught:
        mst.dvca(epochs, max_iter=1)
    assert {warning.filename for warning in caught} == {__file__}
