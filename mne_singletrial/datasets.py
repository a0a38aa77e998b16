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

from ._checks import Verbose, check_name
from ._messages import reporting, warn

__all__ = ["load_eeglab", "load_erp_core", "load_sample"]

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


def _local(*names: str) -> Path | None:
    """Find the first of some files, if the user's folder has them all."""
    folder = mne.get_config("MNE_SINGLETRIAL_DATA")
    paths = [Path(folder or "").expanduser() / name for name in names]
    return paths[0] if folder and all(path.is_file() for path in paths) else None


def _unavailable(files: str, error: Exception) -> OSError:
    return OSError(
        f"Could not download {files} ({error}). Connect to the internet, or put it in a folder "
        "and set MNE_SINGLETRIAL_DATA to that folder."
    )


def _fetch(url: str, hashes: dict[str, str], folder: str = "") -> Path:
    """Download files unless they are cached, and give the first."""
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
    """
    name = "sample_audvis_raw.fif"
    path = _local(name)
    if not path and (path := _local("sample_audvis_24s_raw.fif")):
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
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    epochs : dict of mne.Epochs
        By subject: 28 EEG channels at 256 Hz, cleaned by ICA, on the average reference and
        baseline-corrected. The events are ``rare`` and ``frequent``, and the metadata has that
        ``condition`` and the reaction time ``rt``, in seconds. Trials that the files pair with
        another trial's behaviour are left out.
    """
    chosen = list(_ERP_CORE_FILES) if subjects is None else np.atleast_1d(subjects).tolist()
    for subject in chosen:
        check_name(subject, _ERP_CORE_FILES, "ERP CORE subject")
    return {subject: _read_erp_core(subject) for subject in chosen}


def _read_erp_core(subject: int) -> mne.BaseEpochs:
    name = f"P3_data/{subject}_reref_epo.fif"
    path = _local(f"erp_core/{name}") or _fetch(
        _ERP_CORE_URL, {name: _ERP_CORE_FILES[subject]}, "erp_core"
    )
    stored = mne.read_epochs(path)
    stored = stored[stored.metadata["bepoch"].to_numpy() == stored.selection + 1]
    info = mne.create_info(
        [x.replace("FP", "Fp") for x in stored.ch_names], stored.info["sfreq"], "eeg"
    )
    # MNE 1.13 has renamed this montage.
    montages = [
        x for x in ("colin27_1020", "standard_1020") if x in mne.channels.get_builtin_montages()
    ]
    condition = stored.metadata["Trial type"].str.lower().to_numpy()
    return mne.EpochsArray(
        stored.get_data(),
        info.set_montage(montages[0]),
        np.c_[stored.events[:, :2], 1 + (condition == "rare")],
        stored.tmin,
        {"frequent": 1, "rare": 2},
        baseline=(None, 0),
        metadata=pd.DataFrame(
            {"condition": condition, "rt": stored.metadata["rt"].to_numpy() / 1e3}
        ),
    )
