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
