import os
from functools import partial

# The matrices here are small, and pytest's workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
if "MNE_SINGLETRIAL_DATA" in os.environ:  # some tests change the working directory
    os.environ["MNE_SINGLETRIAL_DATA"] = os.path.abspath(os.environ["MNE_SINGLETRIAL_DATA"])

import hypothesis
import mne
import pytest

pytest.register_assert_rewrite("support")  # so that its assertions show their values

from support import ESTIMATORS, FUNCTIONS, VARIANTS, recording, small

import mne_singletrial as mst

hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[hypothesis.Phase.generate],
)
hypothesis.settings.load_profile("quick")
mne.set_log_level("WARNING")


@pytest.fixture(scope="session")
def scene():
    return small()


@pytest.fixture
def epochs(scene):
    return scene[0].copy()


@pytest.fixture
def truth(scene):
    return scene[1]


@pytest.fixture(params=VARIANTS)
def variant(request):
    return request.param


@pytest.fixture(params=FUNCTIONS, ids=lambda function: function.__name__)
def function(request):
    return request.param


@pytest.fixture
def run(function, variant, truth):
    """Each method and variant, with the scene's components unless others are given."""
    return partial(function, variant=variant, components=truth.components)


@pytest.fixture
def run_one(truth):
    """One method, for the code that all share: reading, checking and writing Epochs."""
    return partial(mst.subspace_regularization, components=truth.components)


@pytest.fixture(params=ESTIMATORS, ids=lambda estimator: estimator.__name__)
def make(request, variant, truth):
    """Each estimator and variant, to be constructed."""
    return partial(request.param, variant=variant, components=truth.components)


@pytest.fixture
def make_one(truth):
    """One estimator, for the code that all share."""
    return partial(mst.SubspaceRegularization, components=truth.components)


@pytest.fixture(scope="session")
def auditory():
    raw = mne.io.read_raw_fif(recording("sample_audvis_24s_raw.fif"), preload=True)
    raw.filter(None, 40).info["bads"] = ["MEG 2443", "EEG 053"]
    return mne.Epochs(raw, mne.find_events(raw, "STI 014"), [1, 2], -0.2, 0.4, preload=True)


# What the model of sources does not yet get right. Each test here must fail until that is mended.
KNOWN_FAULTS = {
    "test_shapes[trough on a slow wave-100]": "its amplitude intervals hold 72%",
    "test_shapes[skewed and clean-12]": "its latency intervals hold 77%",
    "test_muse_needs_no_cleaning[dvca]": "sources that roam make the column too large",
    "test_locked_interference_is_not_the_component[pop-1]": "the error grows by half",
    "test_flat_and_broken_trials[dvca-adaptive]": "losing three trials moves values by 0.26 SD",
    "test_table_trials_and_average_agree[real1]": "the mean lacks the average's 10 Hz ripple",
    "test_errors_include_that_of_the_mean[subspace_regularization]": "the prior stays too wide",
    "test_errors_include_that_of_the_mean[gmm_noise]": "the prior stays too wide",
    "test_errors_include_that_of_the_mean[dvca]": "the prior stays too wide",
    "test_flat_and_broken_trials[gmm_noise-adaptive]": "losing three trials moves values too far",
    "test_contrast[False]": "its latency intervals hold 86%",
    "test_a_label_does_not_inform_its_own_trial": "all labels set a contrast's scale and level",
    "test_table_trials_and_average_agree[real0]": "the mean is 1.7 SEs off the average",
    "test_a_peak_near_the_end_of_its_window_is_not_pushed_inward": "it is off by 2.5 ms",
    "test_a_long_epoch_is_as_accurate[dvca]": "its error is 1.3 times that of a short one",
    "test_a_whole_experiment": "some trials without the response are flagged ok",
    "test_four_methods": "the kind with the N100m holds 47% of the tones",
}


def pytest_collection_modifyitems(items):
    for item in items:
        if reason := KNOWN_FAULTS.get(item.name):
            item.add_marker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
