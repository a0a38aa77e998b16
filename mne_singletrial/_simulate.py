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
from ._io.recording import Recording, load, read
from ._messages import hold_warnings, keeping_log_level
from ._planning.survey import Survey

BACKGROUND_RMS = 10e-6  # V, as in ordinary EEG
MAP_RADIUS = 0.6  # radians, the SD of a component's patch on the scalp
HABITUATION_RATE = 4  # time constants in a run, so that the response has settled by its end
GOLDEN_ANGLE = 2.4  # radians, which spreads points evenly along a spiral


@dataclass(frozen=True, kw_only=True)
class Source:
    """A simulated component. Times are in seconds; see `waveshape` for its form."""

    sign: int
    latency: float
    jitter: float
    window: tuple[float, float]
    width: float
    skew: float = 0.0
    rebound: float = 0.0
    centre: tuple[float, float, float]  # of its map: right, front, up


SOURCES = {
    "N1": Source(
        sign=-1,
        latency=0.1,
        jitter=0.008,
        window=(0.05, 0.15),
        width=0.018,
        centre=(-0.6, 0.4, 0.7),
    ),
    "P2": Source(
        sign=1,
        latency=0.19,
        jitter=0.015,
        window=(0.13, 0.26),
        width=0.025,
        rebound=0.3,
        centre=(0.4, 0.3, 0.9),
    ),
    "P3": Source(
        sign=1,
        latency=0.38,
        jitter=0.04,
        window=(0.24, 0.56),
        width=0.055,
        skew=0.5,
        centre=(0.0, -0.7, 0.7),
    ),
}


@dataclass(frozen=True, eq=False)
class Truth:
    """What :func:`simulate_epochs` put into its Epochs.

    Parameters
    ----------
    signal : mne.Epochs
        The trials without the background.
    table : pandas.DataFrame
        Each component's ``latency`` (s) and ``amplitude`` (display unit) in each trial,
        named as in an estimator's metadata. They are the component's own, without what
        its neighbours add at its channel.
    components : list of Component
        Windows, polarities and channels to measure them with.

    See Also
    --------
    simulate_epochs : Makes the Epochs, and this record of them.

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> epochs, truth = mst.simulate_epochs(20, names=["P3"])
    >>> list(truth.table)
    ['P3_latency', 'P3_amplitude']
    >>> truth.components[0].ch_name
    'Pz'
    """

    signal: mne.BaseEpochs
    table: pd.DataFrame
    components: list[Component]


def sensor_directions(info: mne.Info, picks: list[int]) -> Array:
    """Return unit vectors toward the sensors, or along a spiral if some have no position."""
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    if not (np.isfinite(positions).all() and positions.any(axis=1).all()):
        angles = GOLDEN_ANGLE * np.arange(len(picks))
        heights = np.linspace(1, 0, len(picks))
        positions = np.c_[np.cos(angles), np.sin(angles), 2 * heights]
    return positions / np.linalg.norm(positions, axis=1, keepdims=True)


def synthetic_background(
    n_trials: int, sfreq: float, tmin: float, tmax: float, montage: str, rng: np.random.Generator
) -> mne.BaseEpochs:
    """Make EEG with slow activity and an alpha rhythm, in epochs that do not overlap."""
    sensors = mne.channels.make_standard_montage(montage)
    info = mne.create_info(sensors.ch_names, sfreq, "eeg").set_montage(sensors)
    first = round(tmin * sfreq)
    last = round(tmax * sfreq)
    directions = sensor_directions(info, list(range(info["nchan"])))
    data = simulation.background(directions, (n_trials, last - first + 1), sfreq, rng)
    samples = 2 * (last - first) * np.arange(1, n_trials + 1)
    events = np.c_[samples, np.zeros(n_trials, int), np.ones(n_trials, int)]
    return mne.EpochsArray(BACKGROUND_RMS * data, info, events, first / sfreq, verbose=False)


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """The usable channels of a background, on which components are placed."""

    ch_names: list[str]
    picks: list[int]  # their places among all channels
    directions: Array  # (n_channels, 3), unit vectors toward them
    scales: Array  # (n_channels,), the usual size of each one's type, in SI units
    rms: Array  # (n_channels,), of the background, relative to those scales
    basis: Array  # (rank, n_channels), orthonormal rows that span the scaled background

    @classmethod
    def of(cls, noise: Recording) -> "Sensors":
        """Describe the good data channels of a background."""
        with hold_warnings():  # dead channels simply get no signal
            survey = Survey.of(noise, pick_names(noise.info, None)).usable()
        picks = indices(noise.ch_names, survey.ch_names)
        scaled = noise.data[survey.present, np.array(picks)[:, None]] / survey.scales[:, None, None]
        scaled -= scaled.mean(axis=-1, keepdims=True)
        _, basis = span(spatial_moments(scaled))
        return cls(
            ch_names=survey.ch_names,
            picks=picks,
            directions=sensor_directions(noise.info, picks),
            scales=survey.scales,
            rms=np.median(scaled.std(axis=-1), axis=1),
            basis=basis,
        )

    def place(self, source: Source, snr: float) -> tuple[Array, int]:
        """Return a source's peak at each channel, in SI units, and its strongest channel."""
        pattern = simulation.scalp_maps(self.directions, np.array([source.centre]), MAP_RADIUS)[0]
        pattern = pattern @ self.basis.T @ self.basis  # as a reference or ICA would leave it
        strongest = int(pattern.argmax())
        height = source.sign * snr * self.rms[strongest]
        return pattern * (height / pattern[strongest] * self.scales), strongest


def labelled_epochs(
    data: Array, noise: Recording, is_b: Array, baseline: tuple[None, float] | None
) -> mne.BaseEpochs:
    """Make Epochs of ``data`` at the events of ``noise``, in the conditions "a" and "b"."""
    events = np.c_[np.sort(noise.events[:, 0]), np.zeros(len(data), int), is_b + 1]
    return mne.EpochsArray(
        data,
        noise.info,
        events=events,
        tmin=noise.times[0],
        event_id={"a": 1, "b": 2},
        baseline=baseline,
        on_missing="ignore",
        metadata=pd.DataFrame({"condition": np.where(is_b, "b", "a")}),
        verbose=False,
    )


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
        The number of trials. None is 120, or all the trials of ``background``.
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
        How much larger the last component is in "b", relative to its mean.
    sfreq : float | None
        The sampling rate, in Hz. None is 250.
    tmin, tmax : float | None
        The start and the end of each trial, in seconds from its event. None is -0.2 and 0.8.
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

    See Also
    --------
    Truth : What was put into the trials.

    Examples
    --------
    Forty trials whose P3 comes 50 ms later in condition "b":

    >>> import mne_singletrial as mst
    >>> epochs, truth = mst.simulate_epochs(40, names=["P3"], jitter=0, latency_effect=0.05)
    >>> epochs.get_data().shape
    (40, 32, 251)
    >>> latencies = truth.table["P3_latency"].groupby(epochs.metadata["condition"])
    >>> latencies.mean().round(3).to_dict()
    {'a': 0.355, 'b': 0.405}
    """
    rng = np.random.default_rng(0 if rng is None else rng)
    names = [names] if isinstance(names, str) else names
    for name in names:
        check_name(name, SOURCES, "simulated component")
    max_trials = np.inf if background is None else len(load(background))
    check_number(n_trials, "n_trials", whole=True, high=max_trials)
    check_number(sfreq, "sfreq")
    if min(snr, amplitude_spread, jitter or 0) < 0 or not 0 <= habituation <= 1:
        raise ValueError(
            "snr, jitter and amplitude_spread cannot be negative, and habituation is from 0 to 1."
        )
    if background is None:
        tmin = -0.2 if tmin is None else tmin
        tmax = 0.8 if tmax is None else tmax
        check_number(tmax, "tmax", low=max(tmin, 0))
        background = synthetic_background(
            n_trials or 120, sfreq or 250.0, tmin, tmax, montage or "biosemi32", rng
        )
    elif any(option is not None for option in (sfreq, tmin, tmax, montage)):
        raise ValueError("background sets sfreq, tmin, tmax and montage. Remove them.")
    noise = read(load(background)[:n_trials])
    n_trials = len(noise)
    sensors = Sensors.of(noise)

    is_b = rng.permutation(n_trials) % 2
    progress = np.linspace(0, 1, n_trials)
    fading = 1 - habituation * (1 - np.exp(-HABITUATION_RATE * progress))
    fading /= fading.mean()
    signal = np.zeros_like(noise.data)
    table = {}
    components = []
    for name in names:
        source = SOURCES[name]
        contrast = is_b - 0.5 if name == names[-1] else 0.0
        latencies = source.latency + latency_drift * (progress - 0.5) + latency_effect * contrast
        latencies += (source.jitter if jitter is None else jitter) * rng.standard_normal(n_trials)
        gains = fading * (1 + amplitude_spread * rng.standard_normal(n_trials))
        gains += amplitude_effect * contrast

        lags = noise.times - latencies[:, None]
        shapes = simulation.waveshape(lags, source.width, source.skew, source.rebound)
        waves = gains[:, None] * shapes
        pattern, strongest = sensors.place(source, snr)
        signal[:, sensors.picks] += pattern[:, None] * waves[:, None]

        channel = sensors.ch_names[strongest]
        _, to_display_unit = channel_unit(noise.info, [channel])
        table[f"{name}_latency"] = latencies
        table[f"{name}_amplitude"] = gains * pattern[strongest] * to_display_unit
        polarity = "pos" if source.sign > 0 else "neg"
        components.append(Component(name, *source.window, polarity=polarity, ch_name=channel))

    baseline = (None, 0.0) if noise.times[0] < 0 else None
    epochs = labelled_epochs(noise.data + signal, noise, is_b, baseline)
    noise_free = labelled_epochs(signal, noise, is_b, None)
    return epochs, Truth(noise_free, pd.DataFrame(table), components)
