"""What the sources show of each named peak: which of them make it up, and how well it is known."""

import numpy as np

from .. import Array
from ..bases import advance, window_mask
from ..noise.background import mix
from ..problem import Problem, Target
from ..readout.presence import chance_of_noise
from ..readout.reading import Readout
from ..response.atoms import NARROWEST
from ..response.draws import window_times
from ..response.measures import measure
from ..response.parameters import DELAYS
from ..response.peaks import maximum
from ..response.smoothing import average_errors
from .model import SourceModel

STILL = 1 / 4  # of the median jitter, below which a source begins not to count as moving
ERROR_SMOOTHING = 1 / 8  # of a peak's width; finer details than that are no part of it


def typical_waves(model: SourceModel, target: Target) -> Array:
    """Return the sources on a target's clock at its channel, as spectra (n_freqs, n_sources)."""
    spectra = model.spectra @ (target.channel_weights @ model.noise.unwhitener)
    baseline = model.baseline * (target.lock_index == 0)
    spectra = model.fft.rebased(spectra, model.prior.mean[DELAYS], baseline)
    return spectra * (model.lock_indices == target.lock_index)


def in_window(model: SourceModel, target: Target, spectra: Array) -> Array:
    """Return sources (n_freqs, n_sources) at their mean delays, at a target's `window_times`."""
    phases = model.fft.phases(model.prior.mean[DELAYS])
    return model.fft.at(spectra * phases, window_times(target.window, model.fft.grid))


def membership(model: SourceModel, target: Target) -> Array:
    """Return how far each source is a part of a target's peak, from 0 to 1, shape (n_sources,).

    It follows the source's height in the window, relative to the highest. A taper keeps the flanks
    of neighbours out, and a source that hardly moves counts for little.
    """
    waves = in_window(model, target, typical_waves(model, target))
    upright = target.sign * waves if target.amplitude == "peak" else abs(waves)
    taper = np.sin(np.linspace(0, np.pi, waves.shape[1]))
    heights = np.maximum(upright * taper, 0).max(axis=1)
    heights += 1e-6 * abs(waves).max(axis=1) + 1e-100 * (model.lock_indices == target.lock_index)
    jitters = np.sqrt(model.prior.variances[DELAYS])
    heights *= np.minimum(jitters / (STILL * np.median(jitters)), 1)
    return (heights / heights.max()) ** 2


def peak_width(spectrum: Array, model: SourceModel, target: Target) -> float:
    """Return the SD of the Gaussian that is as rough as a wave is in a target's window."""
    fft = model.fft
    mask = window_mask(fft.grid.times, np.array([target.window]))[0]
    energy = mask @ fft.inverse(spectrum) ** 2
    roughness = mask @ fft.inverse(1j * fft.omega[:, 0] * spectrum) ** 2
    width = np.sqrt(energy / (2 * roughness + 1e-300))
    return float(max(min(width, np.ptp(target.window) / 4), NARROWEST * fft.grid.step))


def fit_readouts(
    model: SourceModel, problem: Problem, peaks: dict[int, Target], separate: bool
) -> dict[int, Readout]:
    """Prepare to read each of the ``peaks``, which are given by their targets' indices."""
    fft, trials = model.fft, problem.trials
    memberships = {index: membership(model, target) for index, target in peaks.items()}
    typical_phases = fft.phases(model.prior.mean[DELAYS])
    precision = fft.precision(model.noise.temporal)
    readouts = {}
    for index, target in sorted(peaks.items()):
        members = memberships[index]
        spectra = typical_waves(model, target)
        own = spectra * typical_phases @ members
        times = window_times(target.window, fft.grid)
        width = peak_width(own, model, target)
        if separate and target.amplitude == "peak":  # other measures are of all in the window
            spectra = spectra * (1 - np.max(list(memberships.values()), axis=0) + members)

        traces = mix(target.channel_weights, trials.data)
        has_event = np.isfinite(trials.delays[:, target.lock_index])
        if target.lock_index:
            traces = advance(traces, fft.grid, trials.delays[:, target.lock_index])
        noise = model.noise.at(target.channel_weights[None])
        to_window = fft.grid.interpolator(times) - model.baseline[:, None]
        smoothing = ERROR_SMOOTHING * width / fft.grid.step
        whitened = ((members * typical_phases)[:, None] @ model.spectra)[:, 0]
        readouts[index] = Readout(
            target=target,
            spectra=spectra,
            baseline=model.baseline,
            members=members,
            own_change=np.zeros(fft.grid.size),
            errors=average_errors(noise, has_event.sum(), to_window, smoothing),
            latency=float(maximum(target.sign * fft.at(own, times), times).time),
            amplitude=float(measure(fft.at(own[:, None], times), times, target).amplitude[0]),
            width=width,
            noise=noise,
            snr=float(np.sqrt(model.noise.efficiency * np.sum(precision * abs(whitened) ** 2))),
            p=chance_of_noise(traces[has_event], trials.design[has_event], noise, target, fft.grid),
        )
    return readouts
