"""Public recordings to try the methods on.

Each is looked for first in the folder that the environment variable or MNE setting
``MNE_SINGLETRIAL_DATA`` names, and downloaded otherwise.
"""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pooch
from scipy import io

from ._checks import Verbose, check_name
from ._core import Array
from ._messages import reporting, warn

__all__ = [
    "load_eeglab",
    "load_erp_core",
    "load_erp_core_n2pc",
    "load_erp_core_study",
    "load_meps",
    "load_sample",
]

_EEGLAB_URL = "https://raw.githubusercontent.com/sccn/eeglab/94b8557aa27484c4e2cb4775315802d420b93f32/sample_data/"
_EEGLAB_FILES = {
    "eeglab_data.set": "27594dc378685d25d5f5f762f4f8332e7a3d988b6d5d41832bb2252d93988718",
    "eeglab_data.fdt": "3ec388b9a080c723c00cd380403d64cc754929d828375bbd53bd83b468136759",
}
_ERP_CORE_URL = "https://raw.githubusercontent.com/GWeindel/man_hmp/ecb4171dbe0b6c1f0e4174be9fdcc250d463b33c/results/replication/"
_ERP_CORE_FILES = {
    6: "d5b0728e0b902ff93d589ca436ed2a6ac0927c44bf7cf0f895383868fa30db33",
    9: "b2a82790142492fd9c0b609bda188714c7ebcceb11363d653d7fdfd4ed30ce28",
    10: "e8493596dbcef6bf10e4492fa9a2e1421c994079e4d9616c76d73a2bf6f819b9",
    30: "800848256d793560cee778fff5a9375ad8c9eff4e144be095cfebcde4e4e1ff1",
    35: "23258ba97dc81a9cad72d422a72a909a294173e8bbad1ee06b4c224afd6d1666",
    40: "cff0cfaa13c51e2207b6a34c31f6b6623333cd8a78595349bd08da9424281128",
}
_N2PC_HASH = "953e0c6dff5c73eaf48db41926e930485688ba0eb119f2de0eb6c8bc5db9da5f"
_STUDY_URL = "https://raw.githubusercontent.com/AutoResearch/EEG-GAN/e08e2f7bc6c323eb54c3d82718187deec73cb112/data/ERPCORE/{}/Validation%20and%20Test%20Datasets/"
_STUDY_FILES = {
    "N170_test": "917519fd0585e3f3c59a105834217b29c76b5922a4ab0d6d39c782e576b64100",
    "N170_validation": "a99e50117600574961db6bd8e4b12627567ebf1fa23090c77443af67b565460a",
    "N400_test": "c366cc0a8b2ed3bab7df9b5316fda4a84093190e9d2da9f15f50f777fb87fa4a",
    "N400_validation": "7d8fdcdc903d83057201f03c2827d8793494b04888e97d81d471cf1e38fc2c00",
}
# The files hold every second sample at 256 Hz, from the first, which is at -25.5 samples of 128 Hz.
# A nanosecond breaks the tie, or MNE would round the two ends apart as it joins such Epochs.
_STUDY_START = -51 / 256 - 1e-9
_STUDY_TASKS = {"N170": ("PO8", ["car", "face"]), "N400": ("CPz", ["unrelated", "related"])}
_MEP_URL = "https://raw.githubusercontent.com/NeuromodulationUEF/MEPFeatX/552aa4d6b51912a4d713f921a288fde3a717d7b4/reference/data/"
_MEP_HASH = "73052af136a7c5b4b7bda549c6f995a317cb88c2cee3982a135037cf7c1304c3"


def _local(*names: str) -> Path | None:
    """Return the path of the first of some files, if the user's folder has them all."""
    folder = mne.get_config("MNE_SINGLETRIAL_DATA")
    if not folder:
        return None
    paths = [Path(folder).expanduser() / name for name in names]
    return paths[0] if all(path.is_file() for path in paths) else None


def _unavailable(files: str, error: Exception) -> OSError:
    """Return the error that tells the user how to get ``files`` without a download."""
    return OSError(
        f"Could not download {files} ({error}). Connect to the internet, or put it in a folder "
        "and set MNE_SINGLETRIAL_DATA to that folder."
    )


def _fetch(url: str, hashes: dict[str, str], folder: str = "") -> Path:
    """Download files unless they are cached, and return the path of the first."""
    cache = pooch.create(pooch.os_cache("mne_singletrial") / folder, url, registry=hashes)
    try:
        paths = [Path(cache.fetch(name)) for name in hashes]
    except (OSError, ValueError) as error:  # the latter is a wrong hash
        raise _unavailable(" with ".join(str(Path(folder, x)) for x in hashes), error) from error
    return paths[0]


def load_sample() -> mne.io.BaseRaw:
    """Load the MNE sample recording: MEG and EEG during tones and checkerboards.

    Without a local copy, :func:`mne.datasets.sample.data_path` downloads about 1.5 GB. A
    24 s excerpt, ``sample_audvis_24s_raw.fif``, stands in for the recording if it is all
    that ``MNE_SINGLETRIAL_DATA`` holds, with a warning. The data is by MNE-Python and the
    MGH Martinos Center, for learning the software and not for judging the MEG system.

    Returns
    -------
    raw : mne.io.Raw
        Loaded and unfiltered. On ``STI 014``, events 1 and 2 are tones to the left and
        right ear, and 3 and 4 checkerboards in the left and right visual field.

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> raw = mst.datasets.load_sample()
    >>> len(raw.ch_names)
    376
    """
    name = "sample_audvis_raw.fif"
    path = _local(name)
    excerpt = _local("sample_audvis_24s_raw.fif")
    if excerpt and not path:
        path = excerpt
        warn("A 24 s excerpt stands in for the MNE sample recording, so there are few trials.")
    try:
        path = path or mne.datasets.sample.data_path() / "MEG" / "sample" / name
    except OSError as error:
        raise _unavailable(name, error) from error
    return mne.io.read_raw_fif(path, preload=True)


def load_eeglab() -> mne.io.BaseRaw:
    """Load the EEGLAB tutorial recording: EEG during a visual attention task.

    The download, of 4 MB, is checked against pinned hashes and cached. The data is by the
    Swartz Center for Computational Neuroscience.

    Returns
    -------
    raw : mne.io.Raw
        Loaded and unfiltered: 30 EEG and 2 EOG channels at 128 Hz. Targets are annotated
        ``square``, and button presses ``rt``.

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> raw = mst.datasets.load_eeglab()
    >>> raw.annotations.count()
    {'rt': 74, 'square': 80}
    """
    path = _local(*_EEGLAB_FILES) or _fetch(_EEGLAB_URL, _EEGLAB_FILES)
    raw = mne.io.read_raw_eeglab(path, preload=True)
    return raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"})


@reporting
def load_erp_core(
    subjects: Sequence[int] | int | None = None, *, verbose: Verbose = None
) -> dict[int, mne.BaseEpochs]:
    """Load six subjects of the ERP CORE visual oddball task.

    ERP CORE left these subjects out of its own averages, for their artefacts: say so beside any
    result. The data is by Emily S. Kappenman and Steven J. Luck (doi:10.18115/D5JW4R), epoched by
    Weindel, van Maanen and Borst, under CC BY-SA 4.0. Downloads are checked against pinned
    hashes and cached.

    Parameters
    ----------
    subjects : int | list of int | None
        Of 6, 9, 10, 30, 35 and 40. None is all six.
    %(verbose)s

    Returns
    -------
    epochs : dict of mne.Epochs
        By subject: 28 EEG channels at 256 Hz, cleaned by ICA, on the average reference and
        baseline-corrected. The events are ``rare`` and ``frequent``, and the metadata has that
        ``condition`` and the reaction time ``rt``, in seconds. Trials that the files pair with
        another trial's behaviour are left out.

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> subjects = mst.datasets.load_erp_core([6])
    >>> list(subjects[6].metadata.columns)
    ['condition', 'rt']
    """
    chosen = list(_ERP_CORE_FILES) if subjects is None else np.atleast_1d(subjects).tolist()
    for subject in chosen:
        check_name(subject, _ERP_CORE_FILES, "ERP CORE subject")
    return {x: _read_erp_core(f"P3_data/{x}", _ERP_CORE_FILES[x], "Trial type") for x in chosen}


@reporting
def load_erp_core_n2pc(*, verbose: Verbose = None) -> mne.BaseEpochs:
    """Load subject 12 of the ERP CORE visual search task.

    See :func:`load_erp_core` for the credits and the licence. ERP CORE left this subject out too.

    Parameters
    ----------
    %(verbose)s

    Returns
    -------
    epochs : mne.Epochs
        As from :func:`load_erp_core`. The events and conditions are the target's side, ``left``
        and ``right``.

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> list(mst.datasets.load_erp_core_n2pc().event_id)
    ['left', 'right']
    """
    return _read_erp_core("N2pc_data/12", _N2PC_HASH, "side")


@reporting
def load_erp_core_study(task: str, *, verbose: Verbose = None) -> dict[int, mne.BaseEpochs]:
    """Load 20 subjects of an ERP CORE task, at its one recommended channel.

    The data is by Kappenman, Farrens, Zhang, Stewart and Luck (doi:10.18115/D5JW4R), under
    CC BY-SA 4.0. The authors of EEG-GAN extracted these real trials. The download, of 6 MB, is
    checked against pinned hashes and cached.

    Parameters
    ----------
    task : "N170" | "N400"
        Pictures at PO8, with the events ``car`` and ``face``; or word pairs at CPz, with
        ``unrelated`` and ``related``.
    %(verbose)s

    Returns
    -------
    epochs : dict of mne.Epochs
        By subject: at 128 Hz, cleaned by ICA and baseline-corrected. Every second sample was kept
        without a filter, so low-pass them. The metadata has the ``condition``. The first sample
        is at -199.2 ms; MNE moves it to -203.1 ms if it saves, joins or decimates these Epochs.

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> len(mst.datasets.load_erp_core_study("N170"))
    20
    """
    check_name(task, _STUDY_TASKS, "ERP CORE task")
    files = {f"erpcore_{part}.csv": digest for part, digest in _STUDY_FILES.items() if task in part}
    local = _local(*(f"erp_core/cohort/{name}" for name in files))
    first_path = local or _fetch(_STUDY_URL.format(task), files, "erp_core/cohort")
    paths = [first_path.parent / name for name in files]
    table = pd.concat(map(pd.read_csv, paths)).rename(columns={"ParticipantID": "Participant_ID"})
    channel, names = _STUDY_TASKS[task]
    keys = ["Participant_ID", "Trial", "Condition"]
    trials = table.drop_duplicates(keys).sort_values(keys)
    subjects = {}
    for subject, rows in trials.groupby("Participant_ID"):
        data = 1e-6 * rows.filter(like="Time").to_numpy()[:, None]
        info = mne.create_info([channel], 128.0, "eeg")
        metadata = pd.DataFrame({"condition": np.take(names, rows["Condition"].astype(int))})
        samples = 256 * np.arange(1, len(rows) + 1)  # the files have no event times
        subjects[int(subject)] = _labelled(data, info, samples, _STUDY_START, metadata)
    return subjects


@reporting
def load_meps(*, verbose: Verbose = None) -> mne.BaseEpochs:
    """Load 152 motor evoked potentials of a hand muscle.

    The data is by Nguyen and colleagues at the University of Eastern Finland, from their MEPFeatX
    toolbox, under BSD-3-Clause. They have denoised it.

    Parameters
    ----------
    %(verbose)s

    Returns
    -------
    epochs : mne.Epochs
        The EMG channel ``FDI`` at 3 kHz, from 50 ms before the pulse, and baseline-corrected.

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> len(mst.datasets.load_meps())
    152
    """
    path = _local("mep_ID01.mat") or _fetch(_MEP_URL, {"ID01.mat": _MEP_HASH})
    stored = io.loadmat(path)
    data = 1e-6 * stored.get("raw_meps", stored["meps"]).T[:, None]
    info = mne.create_info(["FDI"], 3000.0, "emg")
    return mne.EpochsArray(data, info, tmin=-0.05, baseline=(None, -0.005))


def _labelled(
    data: Array, info: mne.Info, samples: Array, tmin: float, metadata: pd.DataFrame
) -> mne.BaseEpochs:
    """Return baseline-corrected Epochs whose events, at ``samples``, are the conditions."""
    codes, names = pd.factorize(metadata["condition"], sort=True)
    events = np.c_[samples, np.zeros_like(codes), codes + 1]
    event_id = {name: i + 1 for i, name in enumerate(names)}
    on_grid = round(tmin * info["sfreq"]) / info["sfreq"]  # as EpochsArray needs it
    epochs = mne.EpochsArray(data, info, events, on_grid, event_id, metadata=metadata)
    epochs.shift_time(tmin, relative=False)
    return epochs.apply_baseline((None, 0))


def _read_erp_core(stem: str, digest: str, column: str) -> mne.BaseEpochs:
    """Read one subject's file, whose metadata has the condition in ``column``."""
    name = f"{stem}_reref_epo.fif"
    path = _local(f"erp_core/{name}") or _fetch(_ERP_CORE_URL, {name: digest}, "erp_core")
    stored = mne.read_epochs(path)
    has_own_behaviour = stored.metadata["bepoch"].to_numpy() == stored.selection + 1
    stored = stored[has_own_behaviour]

    ch_names = [ch_name.replace("FP", "Fp") for ch_name in stored.ch_names]
    info = mne.create_info(ch_names, stored.info["sfreq"], "eeg")
    is_renamed = "colin27_1020" in mne.channels.get_builtin_montages()  # from MNE 1.13 on
    info.set_montage("colin27_1020" if is_renamed else "standard_1020")

    condition = stored.metadata[column].str.lower().to_numpy()
    rt = stored.metadata["rt"].to_numpy() / 1e3
    metadata = pd.DataFrame({"condition": condition, "rt": rt})
    return _labelled(stored.get_data(), info, stored.events[:, 0], stored.tmin, metadata)
