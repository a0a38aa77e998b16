"""One recording's latencies or amplitudes, as values that a regression can take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from .._core import Array
from .._core.noise.autoregression import extend
from .._core.problem import Moments
from .._core.response.draws import window_times
from .._core.response.measures import defined_latency, measure
from .._core.statistics.plain import delayed, level_error, misfit_share, plain_values
from .._core.statistics.reconcile import Values
from .._core.statistics.regression import unshrunk_values
from .._messages import warn
from .columns import usable
from .record import Finding, Results


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A component's latency in seconds, or its amplitude in its unit, in one recording's trials."""

    finding: Finding
    key: str  # "latency" or "amplitude"
    usable: Array  # (n_trials,), free of artefacts, and with a value

    @classmethod
    def of(cls, results: Results, name: str, key: str) -> "Outcome":
        """Read a measure of the component ``name`` from the record of a fit."""
        finding = results.finding(name)
        if finding.target.contrast and not finding.peak.difference:
            warn(
                f"This file does not say which trials are in the contrast {name}, so all count "
                "alike. Fit again."
            )
        has_value = pd.notna(results.column(name, key))
        return cls(finding=finding, key=key, usable=usable(results.table, name) & has_value)

    @property
    def posterior(self) -> Moments:
        """The measure's posterior in each trial, in the model's units."""
        return getattr(self.finding.peak, self.key)

    @property
    def factor(self) -> float:
        """The factor from the model's units to those of the measure."""
        return self.finding.factor if self.key == "amplitude" else 1.0

    @property
    def labels(self) -> Array:
        """1 in the trials that hold the component, -1 in a contrast's second condition, else 0."""
        return self.finding.peak.readings.labels

    @property
    def is_difference(self) -> bool:
        """Whether it is a contrast's amplitude, which counts from the second condition."""
        return self.key == "amplitude" and self.finding.peak.difference

    @property
    def holding(self) -> Array:
        """The usable trials that hold the component: for a contrast, its first condition's."""
        return self.usable & (self.labels > 0)

    @property
    def present(self) -> Array:
        """The usable trials in which the measure exists: all, for a contrast's amplitude."""
        return self.usable if self.is_difference else self.holding

    def values(self, used: Array, basis: Array) -> Values:
        """Return the values of the ``used`` trials, for least squares on ``basis``.

        ``basis`` (n_used, n_columns) is orthonormal, and spans the predictors and a constant.
        """
        if self.key == "latency":
            return self.latencies(used, basis)
        return Values(plain=self.amplitudes()[used])

    def amplitudes(self) -> Array:
        """Return each trial's own amplitude at the channel, with shape (n_trials,).

        It is read where the model puts the peak, since one that is picked grows with the noise.
        As far as the model's misfit outweighs the noise, the picked one takes its place.
        """
        peak, target = self.finding.peak, self.finding.target
        values = peak.readings.amplitudes
        second = self.usable & (self.labels < 0)
        if second.any():
            return self.factor * (values - values[second].mean())
        if self.usable.any():
            observed = self.observed()
            share = misfit_share((observed - peak.waveforms)[self.usable], self.background())
            times = window_times(target.window, self.finding.grid)
            picked = measure(observed, times, target).amplitude
            values = values + share * (picked - values)
        return self.factor * values

    def possible_bias(self) -> float:
        """Return the size of the bias that noise may have given the recording's mean measure."""
        if self.finding.traces is None:  # a file of format 1
            return 0.0
        return self.assumed_height() if self.key == "amplitude" else self.latency_doubt()

    def latency_doubt(self) -> float:
        """Return the RMS error that noise gives the mean of the plain latencies.

        Noise moves a skewed peak toward its tail, in all recordings alike. How skewed it is cannot
        be seen in that noise, but a bias is at most the RMS error.
        """
        waveforms = self.finding.peak.waveforms[self.holding]
        residuals = self.observed()[self.holding] - waveforms
        return level_error(waveforms, residuals, self.latency_of)

    def latency_of(self, waveforms: Array) -> Array:
        """Return the latencies of ``waveforms`` (n_rows, n_window_times), from the event."""
        target = self.finding.target
        times = window_times(target.window, self.finding.grid)
        return defined_latency(waveforms, times, target) - target.origin

    def assumed_height(self) -> float:
        """Return the part of the mean amplitude that rests on a guess at where the peak lies.

        In noise, a trial's estimate is blurred by the doubt about its latency, and the model adds
        back the height that it expects this to cost. A contrast's peak lies between the highest
        value of its raw wave, and that at the time which other trials suggest. A mean
        amplitude has no such part.
        """
        peak, target = self.finding.peak, self.finding.target
        if target.amplitude == "mean":
            return 0.0
        times = window_times(target.window, self.finding.grid)
        if self.is_difference:
            wave = self.observed()[self.holding].mean(axis=0, keepdims=True)
            highest = self.factor * measure(wave, times, target).amplitude.item()
            return float(highest - self.amplitudes()[self.holding].mean())
        shown = measure(peak.waveforms[self.usable], times, target).amplitude
        expected = peak.amplitude.mean[self.usable]
        return float(self.factor * np.mean(expected - shown))

    def observed(self) -> Array:
        """Return the raw trials in the window, less what is not the component, in model units.

        That is the other named components, or a contrast's second condition. The shape is
        (n_trials, n_window_times).
        """
        peak, grid = self.finding.peak, self.finding.grid
        times = window_times(self.finding.target.window, grid)
        observed = peak.waveforms + peak.readings.residuals @ grid.interpolator(times)
        second = self.usable & (self.labels < 0)
        return observed - observed[second].mean(axis=0) if second.any() else observed

    def background(self) -> Array:
        """Return the covariance over the window's times of the noise that the fit was given."""
        grid = self.finding.grid
        interpolator = grid.interpolator(window_times(self.finding.target.window, grid))
        autocovariance = extend(self.finding.given_noise[None], grid.size)[0]
        return interpolator.T @ linalg.matmul_toeplitz(autocovariance, interpolator)

    def shared_errors(self) -> Array:
        """Return independent errors (n_trials, n_errors) that many trials have in common.

        They are what taking out overlapping responses has left. Each is one SD in size.
        """
        errors = self.finding.peak.overlap_errors
        if errors is None:
            return np.zeros((len(self.usable), 0))
        return self.factor * errors[["latency", "amplitude"].index(self.key)]

    def scores(self, in_study: bool) -> Array:
        """Return a contrast's amplitudes from its matched filter, with shape (n_trials,).

        In a study, the filter may draw on other subjects. There, subjects often differ by more than
        their noise explains, which no filter helps with, so the channel alone counts as much.
        """
        alone, with_others = self.factor * self.finding.peak.readings.scores
        return (with_others + self.amplitudes()) / 2 if in_study else alone

    def latencies(self, used: Array, basis: Array) -> Values:
        """Return the plain latencies of the ``used`` trials and, for a peak's time, sharp ones.

        The sharp values read a shift of the whole wave. An onset or an area latency is asked for
        where the shape may change, so only the plain values count for those. So it is for the
        methods that model each channel alone, whose linear priors understate a shift.
        """
        peak, target, grid = self.finding.peak, self.finding.target, self.finding.grid
        shifts = unshrunk_values(peak.readings.shifts.select(used), basis)
        shifts -= shifts.mean()
        if self.finding.traces is None:  # a file of format 1, which has no residuals
            if not peak.readings.models_delay:
                raise ValueError(
                    "This file of format 1 holds no raw waveforms, which this method's effects on "
                    "latency need. Fit again."
                )
            return Values(plain=shifts + peak.latency.mean[used].mean() - target.origin)

        times = window_times(target.window, grid)

        # A shift is not linear in the waveform, so the estimates first get the part of the effect
        # that shrinkage took from them. The residuals then correct whatever that gets wrong.
        estimates = peak.waveforms[used]
        lost = basis @ (basis.T @ (shifts - self.latency_of(estimates)))
        estimates = delayed(estimates, (lost - lost.mean()) / (times[1] - times[0]))
        residuals = self.observed()[used] - estimates
        plain = plain_values(estimates, residuals, self.background(), basis, self.latency_of)
        if target.latency != "peak" or not peak.readings.models_delay:
            return Values(plain=plain)
        # A prior of the waveshape errs alike in all weak recordings, so the level is the plain one.
        scale_error = peak.latency.linear.scale_error if peak.latency.linear else 0.0
        return Values(plain=plain, sharp=shifts + plain.mean(), scale_error=scale_error)
