"""Simulated Epochs whose truth is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd

from ._checks import check_name, check_number
from ._core import Array
from ._core.noise.background import span, spatial_moments
from ._core.response import simulation
from ._io.channels import channel_unit, indices, pick_names
from ._io.components import Component
from ._io.recording import load, read
from ._messages import hold_warnings, keeping_log_level
from ._planning.survey import Survey


@dataclass(frozen=True)
class Generator:
    """A simulated component. Times are in seconds."""

    sign: int
    latency: float
    jitter: float
    window: tuple[float, float]
    shape: tuple[float, float, float]  # width, skew and rebound
    centre: tuple[float, float, float]  # of its map: right, front, up


GENERATORS = {
    "N1": Generator(-1, 0.1, 0.008, (0.05, 0.15), (0.018, 0.0, 0.0), (-0.6, 0.4, 0.7)),
    "P2": Generator(1, 0.19, 0.015, (0.13, 0.26), (0.025, 0.0, 0.3), (0.4, 0.3, 0.9)),
    "P3": Generator(1, 0.38, 0.04, (0.24, 0.56), (0.055, 0.5, 0.0), (0.0, -0.7, 0.7)),
}


@dataclass(frozen=True, eq=False)
class Truth:
    """What :func:`simulate_epochs` put into its Epochs.

    Attributes
    ----------
    signal : mne.Epochs
        The trials without the background.
    table : pandas.DataFrame
        Each component's ``latency`` (s) and ``amplitude`` (display unit) in each trial,
        named as in an estimator's metadata. They are the component's own, without what
        its neighbours add at its channel.
    components : list of Component
        Windows, polarities and channels to measure them with.
    """

    signal: mne.BaseEpochs
    table: pd.DataFrame
    components: list[Component]


def sensor_directions(info: mne.Info, picks: list[int]) -> Array:
    """Give unit vectors toward the sensors, or along a spiral if some have no position."""
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    if not (np.isfinite(positions).all() and positions.any(axis=1).all()):
        angles, heights = 2.4 * np.arange(len(picks)), np.linspace(1, 0, len(picks))
        positions = np.c_[np.cos(angles), np.sin(angles), 2 * heights]
    return positions / np.linalg.norm(positions, axis=1, keepdims=True)


def synthetic_background(
    n_trials: int, sfreq: float, times: tuple[float, float], montage: str, rng: np.random.Generator
) -> mne.BaseEpochs:
    """Make EEG with slow activity and an alpha rhythm, of 10 µV RMS."""
    sensors = mne.channels.make_standard_montage(montage)
    info = mne.create_info(sensors.ch_names, sfreq, "eeg").set_montage(sensors)
    first, last = (round(time * sfreq) for time in times)
    directions = sensor_directions(info, list(range(info["nchan"])))
    data = 10e-6 * simulation.background(directions, (n_trials, last - first + 1), sfreq, rng)
    events = np.c_[
        2 * (last - first) * np.arange(1, n_trials + 1),
        np.zeros(n_trials, int),
        np.ones(n_trials, int),
    ]
    return mne.EpochsArray(data, info, events, first / sfreq, verbose=False)


@keeping_log_level
def simulate_epochs(
    n_trials: int | None = None,
    *,
    snr: float = 1.5,
    names: Sequence[str] = ("N1", "P2", "P3"),
    jitter: float | None = None,
    amplitude_spread: float = 0.25,
    latency_drift: float = 0.0,
    habituation: float = 0.0,
    latency_effect: float = 0.0,
    amplitude_effect: float = 0.0,
    sfreq: float | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    montage: str | None = None,
    background: mne.BaseEpochs | None = None,
    rng: int | np.random.Generator | None = None,
) -> tuple[mne.BaseEpochs, Truth]:
    """Simulate trials whose components vary in latency and amplitude.

    Half of the trials, at random, are of event type and ``condition`` "a", the others "b".

    Parameters
    ----------
    n_trials : int | None
        None is 120, or all the trials of ``background``.
    snr : float
        Each component's mean peak over the background's RMS, at its channel. 0 gives noise.
    names : list of str
        The components, of ``"N1"`` (100 ms), ``"P2"`` (190 ms, biphasic) and ``"P3"``
        (380 ms, skewed).
    jitter : float | None
        The SD of the latencies, in seconds. None is 8, 15 and 40 ms for the three.
    amplitude_spread : float
        The SD of the amplitudes, relative to their mean.
    latency_drift : float
        How much later the last trial peaks than the first, in seconds.
    habituation : float
        The share of the first trial's amplitude that fades away over the trials.
    latency_effect : float
        How much later the last component peaks in condition "b", in seconds.
    amplitude_effect : float
        How much larger it is in "b", relative to its mean.
    sfreq, tmin, tmax : float | None
        The rate in Hz and the limits in seconds. None is 250, -0.2 and 0.8.
    montage : str | None
        One of MNE's standard EEG montages. None is ``"biosemi32"``.
    background : mne.Epochs | None
        Your own noise, locked to no event, which then sets the channels and times. None
        is autoregressive noise with an alpha rhythm.
    rng : int | numpy.random.Generator | None
        The source of randomness. None is seed 0.

    Returns
    -------
    epochs : mne.Epochs
        The noisy trials, baseline-corrected if they start before the event.
    truth : Truth
        The signal, its latencies and amplitudes, and the components.
    """
    rng = np.random.default_rng(0 if rng is None else rng)
    names = [names] if isinstance(names, str) else names
    for name in names:
        check_name(name, GENERATORS, "simulated component")
    check_number(
        n_trials,
        "n_trials",
        whole=True,
        high=np.inf if background is None else len(load(background)),
    )
    check_number(sfreq, "sfreq")
    if min(snr, amplitude_spread, jitter or 0) < 0 or not 0 <= habituation <= 1:
        raise ValueError(
            "snr, jitter and amplitude_spread cannot be negative, and habituation is from 0 to 1."
        )
    if background is None:
        limits = -0.2 if tmin is None else tmin, 0.8 if tmax is None else tmax
        check_number(limits[1], "tmax", low=max(limits[0], 0))
        background = synthetic_background(
            n_trials or 120, sfreq or 250.0, limits, montage or "biosemi32", rng
        )
    elif (sfreq, tmin, tmax, montage) != (None,) * 4:
        raise ValueError("background sets sfreq, tmin, tmax and montage. Remove them.")
    noise = read(load(background)[:n_trials])
    with hold_warnings():  # dead channels simply get no signal
        survey = Survey.of(noise, pick_names(noise.info, None)).usable()
    picks, times, n_trials = indices(noise.ch_names, survey.ch_names), noise.times, len(noise)
    scaled = noise.data[survey.present, np.array(picks)[:, None]] / survey.scales[:, None, None]
    scaled -= scaled.mean(axis=-1, keepdims=True)
    vectors, rms = span(spatial_moments(scaled))[1], np.median(scaled.std(axis=-1), axis=1)

    progress, is_b = np.linspace(0, 1, n_trials), rng.permutation(n_trials) % 2
    signal, table, components = np.zeros_like(noise.data), {}, []
    for name in names:
        source, contrast = GENERATORS[name], (is_b - 0.5) * (name == names[-1])
        latency = source.latency + latency_drift * (progress - 0.5) + latency_effect * contrast
        latency += (source.jitter if jitter is None else jitter) * rng.standard_normal(n_trials)
        gain = 1 - habituation * (1 - np.exp(-4 * progress))
        gain = (
            gain / gain.mean() * (1 + amplitude_spread * rng.standard_normal(n_trials))
            + amplitude_effect * contrast
        )
        pattern = simulation.scalp_maps(
            sensor_directions(noise.info, picks), np.array([source.centre]), 0.6
        )[0]
        pattern = pattern @ vectors.T @ vectors  # as a reference or ICA would leave it
        best = pattern.argmax()
        pattern *= source.sign * snr * rms[best] / pattern[best] * survey.scales
        waves = gain[:, None] * simulation.waveshape(times - latency[:, None], *source.shape)
        signal[:, picks] += pattern[:, None] * waves[:, None]
        channel = survey.ch_names[best]
        table[f"{name}_latency"] = latency
        table[f"{name}_amplitude"] = gain * pattern[best] * channel_unit(noise.info, [channel])[1]
        components.append(
            Component(
                name, *source.window, polarity="pos" if source.sign > 0 else "neg", ch_name=channel
            )
        )

    def wrap(data: Array, baseline: tuple[None, float] | None) -> mne.BaseEpochs:
        events = np.c_[np.sort(noise.events[:, 0]), np.zeros(n_trials, int), is_b + 1]
        metadata = pd.DataFrame({"condition": np.where(is_b, "b", "a")})
        return mne.EpochsArray(
            data,
            noise.info,
            events,
            times[0],
            {"a": 1, "b": 2},
            baseline=baseline,
            on_missing="ignore",
            metadata=metadata,
            verbose=False,
        )

    epochs = wrap(noise.data + signal, (None, 0.0) if times[0] < 0 else None)
    return epochs, Truth(wrap(signal, None), pd.DataFrame(table), components)
