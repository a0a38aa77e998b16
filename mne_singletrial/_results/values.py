"""One recording's latencies or amplitudes, as values that a regression can take.

Latencies are in seconds, and amplitudes in their component's unit. A ``key`` names one of the two.
"""

from functools import partial

import numpy as np
from scipy import linalg

from .._core import Array
from .._core.noise.autoregression import extend
from .._core.problem import Finding
from .._core.response.draws import window_times
from .._core.response.measures import defined_latency, measure
from .._core.statistics.plain import delayed, level_error, misfit_share, plain_values
from .._messages import warn


def report_unlabelled(finding: Finding, name: str) -> None:
    """Warn of a contrast whose trials have no labels."""
    if finding.target.contrast and finding.scores is None:
        warn(
            f"This file does not say which trials are in the contrast {name}, so all count "
            "alike. Fit again."
        )


def trial_values(finding: Finding, key: str, used: Array, basis: Array) -> Array:
    """Return the values of the ``used`` trials, for least squares on ``basis``.

    ``basis`` (n_used, n_columns) is orthonormal, and spans the predictors and a constant.
    """
    if key == "latency":
        return latencies(finding, used, basis)
    return amplitudes(finding)[used]


def amplitudes(finding: Finding) -> Array:
    """Return each trial's own amplitude at the channel, with shape (n_trials,).

    It is read where the model puts the peak, since one that is picked grows with the noise.
    As far as the model's misfit outweighs the noise, the picked one takes its place.
    """
    usable = finding.usable["amplitude"]
    values = finding.at_channel
    second = usable & (finding.labels < 0)
    if second.any():
        return finding.factor * (values - values[second].mean())
    if usable.any():
        raw = observed(finding, "amplitude")
        share = misfit_share((raw - finding.waveforms)[usable], background(finding))
        times = window_times(finding.target.window, finding.grid)
        picked = measure(raw, times, finding.target).amplitude
        values = values + share * (picked - values)
    return finding.factor * values


def possible_bias(finding: Finding, key: str) -> float:
    """Return the size of the bias that noise may have given the recording's mean measure."""
    if finding.traces is None:
        return 0.0
    return assumed_height(finding) if key == "amplitude" else latency_doubt(finding)


def latency_doubt(finding: Finding) -> float:
    """Return the RMS error that noise gives the mean of the plain latencies.

    Noise moves a skewed peak toward its tail, in all recordings alike. How skewed it is cannot
    be seen in that noise, but a bias is at most the RMS error.
    """
    holding = finding.holding("latency")
    waveforms = finding.waveforms[holding]
    residuals = observed(finding, "latency")[holding] - waveforms
    return level_error(waveforms, residuals, partial(latency_of, finding))


def latency_of(finding: Finding, waveforms: Array) -> Array:
    """Return the latencies of ``waveforms`` (n_rows, n_window_times), from the event."""
    times = window_times(finding.target.window, finding.grid)
    return defined_latency(waveforms, times, finding.target) - finding.target.origin


def assumed_height(finding: Finding) -> float:
    """Return the part of the mean amplitude that rests on a guess at where the peak lies.

    In noise, a trial's estimate is blurred by the doubt about its latency, and the model adds
    back the height that it expects this to cost. A contrast's peak lies between the highest
    value of its raw wave, and that at the time which other trials suggest. A mean
    amplitude has no such part.
    """
    target = finding.target
    if target.amplitude == "mean":
        return 0.0
    times = window_times(target.window, finding.grid)
    if finding.is_difference("amplitude"):
        holding = finding.holding("amplitude")
        wave = observed(finding, "amplitude")[holding].mean(axis=0, keepdims=True)
        highest = finding.factor * measure(wave, times, target).amplitude.item()
        return float(highest - amplitudes(finding)[holding].mean())
    usable = finding.usable["amplitude"]
    shown = measure(finding.waveforms[usable], times, target).amplitude
    expected = finding.amplitude.mean[usable]
    return float(finding.factor * np.mean(expected - shown))


def observed(finding: Finding, key: str) -> Array:
    """Return the raw trials in the window, less what is not the component, in model units.

    That is the other named components, or a contrast's second condition. The shape is
    (n_trials, n_window_times).
    """
    raw = finding.waveforms + finding.residuals
    second = finding.usable[key] & (finding.labels < 0)
    return raw - raw[second].mean(axis=0) if second.any() else raw


def background(finding: Finding) -> Array:
    """Return the covariance over the window's times of the noise that the fit was given."""
    grid = finding.grid
    interpolator = grid.interpolator(window_times(finding.target.window, grid))
    autocovariance = extend(finding.given_noise[None], grid.size)[0]
    return interpolator.T @ linalg.matmul_toeplitz(autocovariance, interpolator)


def shared_errors(finding: Finding, key: str) -> Array:
    """Return independent errors (n_trials, n_errors) that many trials have in common.

    They are what taking out overlapping responses has left. Each is one SD in size.
    """
    if finding.overlap_errors is None:
        return np.zeros((len(finding.labels), 0))
    return finding.unit(key) * finding.overlap_errors[["latency", "amplitude"].index(key)]


def filter_scores(finding: Finding, in_study: bool) -> Array:
    """Return a contrast's amplitudes from its matched filter, with shape (n_trials,).

    In a study, the filter may draw on other subjects. There, subjects often differ by more than
    their noise explains, which no filter helps with, so the channel alone counts as much.
    """
    alone, with_others = finding.factor * np.asarray(finding.scores)
    return (with_others + amplitudes(finding)) / 2 if in_study else alone


def latencies(finding: Finding, used: Array, basis: Array) -> Array:
    """Return the latencies of the ``used`` trials, free of shrinkage.

    A delay is a parameter of the model. The other measures are taken of waveforms, since they are
    asked for where the shape may change.
    """
    target = finding.target
    delays = finding.delays.select(used).values(basis)
    delays -= delays.mean()
    if target.latency == "delay" or finding.traces is None:
        return delays + finding.latency.mean[used].mean() - target.origin
    times = window_times(target.window, finding.grid)
    measure_latency = partial(latency_of, finding)
    # A shift is not linear in the waveform, so the estimates first get the part of the effect
    # that shrinkage took from them. The residuals then correct whatever that gets wrong.
    estimates = finding.waveforms[used]
    lost = basis @ (basis.T @ (delays - measure_latency(estimates)))
    estimates = delayed(estimates, (lost - lost.mean()) / (times[1] - times[0]))
    residuals = observed(finding, "latency")[used] - estimates
    return plain_values(estimates, residuals, background(finding), basis, measure_latency)
