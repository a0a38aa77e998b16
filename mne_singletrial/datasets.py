"""Public recordings to try the methods on.

Each is looked for first in the folder that the environment variable or MNE setting
``MNE_SINGLETRIAL_DATA`` names, and downloaded otherwise.
"""

from pathlib import Path

import mne
import pooch

from ._messages import warn

__all__ = ["load_eeglab", "load_sample"]

_EEGLAB_URL = "https://raw.githubusercontent.com/sccn/eeglab/94b8557aa27484c4e2cb4775315802d420b93f32/sample_data/"
_EEGLAB_FILES = {
    "eeglab_data.set": "27594dc378685d25d5f5f762f4f8332e7a3d988b6d5d41832bb2252d93988718",
    "eeglab_data.fdt": "3ec388b9a080c723c00cd380403d64cc754929d828375bbd53bd83b468136759",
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
    path = _local(*_EEGLAB_FILES)
    if not path:
        cache = pooch.create(pooch.os_cache("mne_singletrial"), _EEGLAB_URL, registry=_EEGLAB_FILES)
        try:
            path, _ = (Path(cache.fetch(name)) for name in _EEGLAB_FILES)
        except (OSError, ValueError) as error:  # the latter is a wrong hash
            raise _unavailable(" with ".join(_EEGLAB_FILES), error) from error
    raw = mne.io.read_raw_eeglab(path, preload=True)
    return raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"})
