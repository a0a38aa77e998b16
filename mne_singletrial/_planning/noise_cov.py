"""The noise covariance, as users compute it and as the methods receive it."""

from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.utils import logger

from .._checks import check_name, check_number, listing
from .._core import Array
from .._core.noise.artifacts import fit_screen
from .._core.noise.autoregression import TINY
from .._core.noise.background import (
    Background,
    deviations,
    resample_segments,
    span,
    spatial_moments,
    worth,
)
from .._docs import fill_doc
from .._files.records import read_record, write_record
from .._files.schema import Record, fields_of
from .._io.channels import indices, pick_names
from .._io.recording import Recording, read, report_estimates
from .._messages import hold_warnings, html_table, reporting, warn
from .frame import Frame, long_enough
from .survey import Survey

MISMATCH = 4  # a ratio of variances that no change of state within a session explains
REMEDY = (
    "Make the Epochs start earlier (200 ms is enough), or call the method without a noise_cov, "
    "which takes the noise from the trials less their average."
)


@fill_doc
@dataclass(frozen=True, repr=False, eq=False)
class NoiseCovariance:
    """The background activity, over channels and over time.

    Made by :func:`compute_noise_cov`. It is matched to other Epochs by channel name.

    Attributes
    ----------
    ch_names : list of str
        The channels.
    data : ndarray, shape (n_channels, n_channels)
        The covariance over channels, in SI units squared.
    rank : int
        Its rank, with each channel type on its own scale.
    sfreq : float
        The sampling rate, in Hz.
    method : "autoregressive" | "sample"
        How the covariance over time is formed.

    Examples
    --------
    %(example_noise_cov)s
    >>> noise_cov.data.shape
    (2, 2)
    """

    ch_names: list[str]
    data: Array
    rank: int
    sfreq: float
    method: str
    # The clean baselines, (n_channels, n_trials, n_samples). Whitening mixes channels,
    # and the spectrum of a mixture does not follow from those of its parts.
    _segments: Array = field(repr=False)
    _events: Array = field(repr=False)  # the sample of each one's event, which tells it again

    @fill_doc
    def temporal(self, ch_name: str, n_times: int) -> Array:
        """Return one channel's covariance over time.

        Parameters
        ----------
        ch_name : str
            The channel.
        n_times : int
            The number of consecutive samples at ``sfreq``. Only the autoregressive
            model can give more than the baseline has.

        Returns
        -------
        covariance : ndarray, shape (n_times, n_times)
            In SI units squared.

        Examples
        --------
        %(example_noise_cov)s
        >>> noise_cov.temporal("Pz", 100).shape
        (100, 100)
        """
        check_name(ch_name, self.ch_names, "channel")
        check_number(n_times, "n_times", whole=True)
        index = self.ch_names.index(ch_name)
        scale = np.sqrt(self.data[index, index]) or 1.0
        background = self._background([ch_name], np.array([scale]), 1 / self.sfreq, n_times)
        if self.method == "sample":
            return self.data[index, index] * background.sample_covariance(n_times)[0]
        return self.data[index, index] * background.given(n_times).covariance(n_times)[0]

    @fill_doc
    def save(self, fname: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write it to an HDF5 file, for :func:`read_noise_cov`.

        Parameters
        ----------
        %(fname_overwrite)s

        Examples
        --------
        %(example_noise_cov)s
        >>> noise_cov.save("noise-mst.h5")
        """
        public = fields_of(self, "ch_names data rank sfreq method")
        record = Record("noise covariance", **public, baselines=self._segments, events=self._events)
        write_record(record, "noise_cov", fname, overwrite)

    def _background(self, names: list[str], scales: Array, step: float, n_times: int) -> Background:
        """Return some channels' noise in units of ``scales``, at a ``step`` in seconds."""
        picks = _match(self.ch_names, names, self.data)
        if step * self.sfreq < 0.9:
            raise ValueError(
                f"The noise_cov was sampled at {self.sfreq:g} Hz, too slowly for this fit. Compute "
                f"it before resampling, or set h_freq={self.sfreq / 2:g}."
            )
        duration = self._segments.shape[-1] / self.sfreq
        if duration < 3 * step:
            raise ValueError(
                f"A baseline of {1e3 * duration:g} ms is too short for a fit up to "
                f"{0.5 / step:.0f} Hz. Make the Epochs start earlier, pass a noise_cov from "
                "Epochs that do, or raise h_freq."
            )
        if self.method == "sample" and duration < (n_times - 0.5) * step:
            raise ValueError(
                "The sample covariance needs a baseline as long as the epoch, "
                f"{n_times * step:g} s, but has {duration:g} s. Crop the Epochs, or use "
                "method='autoregressive'."
            )
        segments = (
            resample_segments(self._segments, 1 / self.sfreq, step)[picks] / scales[:, None, None]
        )
        spatial = self.data[np.ix_(picks, picks)] / np.outer(scales, scales)
        return Background(segments, spatial, spatial, stationary=self.method != "sample")

    def _facts(self) -> dict[str, str]:
        _, n_trials, n_samples = self._segments.shape
        return {
            "Channels": f"{len(self.ch_names)} channels of rank {self.rank}",
            "Baseline": f"{n_trials} trials of {n_samples} samples at {self.sfreq:g} Hz",
            "Over time": self.method,
        }

    def __repr__(self) -> str:
        """Return a one-line description."""
        return f"<NoiseCovariance | {', '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        return html_table("NoiseCovariance", self._facts())


NoiseLike: TypeAlias = "NoiseCovariance | mne.Covariance | None"


def _match(known: list[str], names: list[str], covariance: Array) -> list[int]:
    """Find the named channels in a covariance."""
    usable = {
        name for name, variance in zip(known, np.diag(covariance), strict=True) if variance > 0
    }
    if missing := [name for name in names if name not in usable]:
        raise ValueError(
            f"The noise_cov has no variance for channel {listing(missing)}. Compute it for these "
            "channels too, or leave them out with `picks`."
        )
    return indices(known, names)


def estimate_noise(
    recording: Recording, names: list[str], mask: Array, method: str
) -> NoiseCovariance:
    """Estimate the noise from the masked samples of a recording."""
    if not long_enough(mask, recording.info["sfreq"]):
        raise ValueError(
            f"The baseline has {mask.sum()} samples, too few to show the noise. {REMEDY}"
        )
    times = slice(mask.argmax(), mask.argmax() + mask.sum())
    survey = Survey.of(recording, names, times)
    if not survey.alive.any():
        raise ValueError(
            "The baseline is flat or NaN, so it shows no noise. Pass a noise_cov computed "
            "from other Epochs."
        )
    survey = survey.usable()
    survey.report()
    clean = survey.present
    if clean.any():
        clean &= fit_screen(survey.ranges[clean]).clean(survey.ranges)
    if clean.sum() < 2:
        raise ValueError(f"Too few trials have a usable baseline: {clean.sum()}. Use more trials.")
    picks = indices(recording.ch_names, survey.ch_names)
    segments = np.empty((len(picks), clean.sum(), mask.sum()))
    for rows, pick in zip(segments, picks, strict=True):  # one at a time stays in the cache
        rows[:] = recording.data[clean, pick, times]
        rows -= rows.mean(axis=0)
        rows *= np.sqrt(len(rows) / (len(rows) - 1))
    data = spatial_moments(segments - segments.mean(axis=-1, keepdims=True))
    rank = len(span(data / np.outer(survey.scales, survey.scales))[0])
    return NoiseCovariance(
        survey.ch_names,
        data,
        rank,
        recording.info["sfreq"],
        method,
        segments,
        recording.events[clean, 0],
    )


@reporting
def compute_noise_cov(
    epochs: mne.BaseEpochs,
    *,
    tmin: float | None = None,
    tmax: float | None = 0.0,
    picks: Any = None,
    method: str = "autoregressive",
    verbose: bool | str | int | None = None,
) -> NoiseCovariance:
    """Estimate the background activity from the baseline.

    The average over trials is removed first, and baselines with artefacts are left out.

    Parameters
    ----------
    %(epochs)s
    tmin, tmax : float | None
        The baseline, in seconds, both included. None is the start or end of the epoch.
    picks : str | list | slice | None
        Channels, as in MNE. None takes the good data channels.
    method : "autoregressive" | "sample"
        An autoregressive model extends the covariance over time to epochs of any length.
        The plain sample covariance, which is the paper's, needs a baseline as long as the
        epochs it is used on. It serves the published variants; the adaptive ones always
        fit an autoregression to the same samples.
    %(verbose)s

    Returns
    -------
    noise_cov : NoiseCovariance
        The covariance over channels and over time.

    Examples
    --------
    %(example_epochs)s
    >>> noise_cov = mst.compute_noise_cov(epochs, tmax=0.0)
    >>> trials = mst.dvca(epochs, noise_cov, components=[p3])
    """
    check_name(method, ["autoregressive", "sample"], "method")
    recording = read(epochs)
    report_estimates(recording, "they hold no noise to measure")
    names = pick_names(recording.info, picks)
    return estimate_noise(recording, names, recording.samples(tmin, tmax), method)


@fill_doc
def read_noise_cov(fname: str | PathLike[str]) -> NoiseCovariance:
    """Read a noise covariance that :meth:`NoiseCovariance.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    noise_cov : NoiseCovariance
        The covariance over channels and over time.

    Examples
    --------
    %(example_noise_cov)s
    >>> noise_cov.save("noise-mst.h5")
    >>> sorted(mst.read_noise_cov("noise-mst.h5").ch_names)
    ['Cz', 'Pz']
    """

    def convert(record: Record) -> NoiseCovariance:
        public = record.pick("ch_names data rank sfreq method")
        return NoiseCovariance(**public, _segments=record.baselines, _events=record.events)

    return read_record("noise_cov", fname, convert)


def own_background(recording: Recording, frame: Frame, trials: Array, needed: bool) -> Background:
    """Return the noise that the baseline shows or, without one, the trials.

    Unless its noise is ``needed``, a baseline may also be flat.
    """
    sfreq = recording.info["sfreq"]
    grid = frame.grid
    baseline = recording.samples(None, 0.0)
    if long_enough(baseline, sfreq) and baseline.sum() >= 3 * grid.step * sfreq:
        try:
            with hold_warnings():  # the fit names bad trials
                noise_cov = estimate_noise(recording, frame.ch_names, baseline, "autoregressive")
                return noise_cov._background(frame.ch_names, frame.scales, grid.step, grid.size)
        except ValueError:
            if needed:
                raise
    tell = warn if needed else logger.info
    tell(
        "The Epochs have no baseline to speak of, so the noise is taken from the trials less their "
        "average. If you have Epochs with one, pass their noise_cov."
    )
    segments = deviations(trials)
    observed = spatial_moments(segments)
    return Background(segments, observed, observed)


def background(
    noise_cov: Any, recording: Recording, frame: Frame, trials: Array, refine: bool
) -> Background:
    """Return the noise on a frame, from any kind of ``noise_cov``, and the samples it counts for.

    ``trials`` (n_channels, n_trials, n_times) are the clean ones, which ``noise_cov`` is held to.
    """
    if not isinstance(noise_cov, NoiseCovariance | mne.Covariance | None):
        raise TypeError(
            "noise_cov must come from compute_noise_cov or be an mne.Covariance, not "
            f"{type(noise_cov).__name__}. Other arguments are passed by name, as in components=."
        )
    grid = frame.grid
    if noise_cov is None:  # the residuals hold this baseline, so it does not count twice
        return replace(own_background(recording, frame, trials, needed=True), refine=refine)
    if isinstance(noise_cov, NoiseCovariance):
        given = noise_cov._background(frame.ch_names, frame.scales, grid.step, grid.size)
        n_times = given.segments.shape[-1]
        n_other_trials = np.sum(~np.isin(noise_cov._events, recording.events[:, 0]))
        n_samples = n_times * float(n_other_trials)
        # Like is compared with like: a short segment has no slow activity.
        n_times = min(n_times, grid.size)
        observed = spatial_moments(deviations(trials[..., :n_times]))
        stated = spatial_moments(deviations(given.segments[..., :n_times]))
    else:
        given = own_background(recording, frame, trials, needed=False)
        data = np.diag(noise_cov.data) if noise_cov.data.ndim == 1 else noise_cov.data
        picks = _match(noise_cov.ch_names, frame.ch_names, data)
        stated = data[np.ix_(picks, picks)] / np.outer(frame.scales, frame.scales)
        if not np.isfinite(stated).all():
            raise ValueError(
                "The noise_cov holds NaN or inf. Compute it again without those trials."
            )
        observed = given.observed
        n_times = given.segments.shape[-1]
        n_samples = noise_cov["nfree"] * frame.native.step / grid.step
        given = replace(given, spatial=stated)

    log_ratios = np.log((np.diag(stated) + TINY) / (np.diag(observed) + TINY))
    if recording.times[0] < 0 and np.sqrt(np.mean(log_ratios**2)) > np.log(MISMATCH):
        worst = abs(log_ratios).argmax()
        n_samples = 0.0
        outcome = (
            "It is set aside" if refine else "It is used as given, so the errors will be wrong"
        )
        warn(
            f"The noise_cov does not fit these Epochs: its variance is "
            f"{np.exp(log_ratios[worst]):.2g} times theirs at {frame.ch_names[worst]}. {outcome}. "
            "Compute it from data with the same reference, filters and units."
        )
    if n_samples:
        n_samples = worth(stated, observed, n_samples, trials.shape[1] * n_times)
    # An mne.Covariance says nothing of the noise over time.
    n_temporal = n_samples if isinstance(noise_cov, NoiseCovariance) else 0.0
    return replace(given, refine=refine, n_temporal=n_temporal, n_spatial=n_samples)
