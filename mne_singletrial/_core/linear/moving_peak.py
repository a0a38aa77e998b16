"""A peak that jitters by as much as its width, which no linear prior can hold.

At its channel, a trial is ``remainder + gain * wave(t - delay) + noise``. Each trial's delay and
gain are integrated out. The linear prior then models what the wave leaves. The module `shift`
fits it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import Array
from ..noise.autoregression import Noise
from ..noise.background import mix, trial_weights
from ..response.average import FWHM
from ..response.latency import GAIN_SD, LEAST_LOG, DelayGainPrior, LatencyPosterior, Likelihood


@dataclass(frozen=True, kw_only=True)
class Match:
    """The whitened inner products of trials, less the remainder, and the wave at each delay."""

    score: Array  # (n_trials, n_delays), of a trial and a wave
    energy: Array  # (n_delays,), of a wave and itself
    power: Array  # (n_trials,), of a trial and itself

    @property
    def residual_power(self) -> Array:
        """The power (n_trials,) that the best delay and positive gain leave of each trial."""
        return self.power - (np.maximum(self.score, 0) ** 2 / self.energy).max(axis=1)


@dataclass(frozen=True, kw_only=True)
class MovingPeak:
    """A wave whose delay and gain follow a mixture of Gaussians.

    Its methods take ``traces``, the trials at its channel, of shape (n_trials, n_times).
    """

    channel_weights: Array  # (n_channels,), weights that give its channel
    coupling: Array  # (n_channels,), its size at each
    delays: Array  # (n_delays,), the candidates, in s after the event
    waves: Array  # (n_delays, n_times), the wave at each of them
    remainder: Array  # (n_times,), the part of the mean response that does not move
    noise: Noise
    power: float | None  # the usual whitened power of a residual; see `trial_weights`
    mixture: DelayGainPrior

    @property
    def delay_priors(self) -> Array:
        """The probability of each delay in each kind, shape (n_kinds, n_delays)."""
        return np.exp(self.mixture.log_probabilities(self.delays, LEAST_LOG))

    @property
    def width(self) -> float:
        """The wave's width, as the SD of a Gaussian, in seconds."""
        peak_sample = abs(self.waves[len(self.delays) // 2]).argmax()
        # As the delay runs, the wave passes that sample, and is seen on the delays' finer grid.
        heights = abs(self.waves[:, peak_sample])
        step = self.delays[1] - self.delays[0]
        return np.sum(heights > heights.max() / 2) * step / FWHM

    @property
    def waveforms(self) -> Array:
        """The mean wave of each kind, shape (n_kinds, n_times)."""
        return self.mixture.gains[:, None] * self.delay_priors @ self.waves

    @property
    def mean_wave(self) -> Array:
        """The mean wave over all kinds, shape (n_times,)."""
        return self.mixture.shares @ self.waveforms

    @property
    def prior(self) -> tuple[Array, Array]:
        """The means and the variances of the pair (delay, gain), over all kinds."""
        mixture = self.mixture
        means = np.array([mixture.mean_delay, mixture.mean_gain])
        return means, np.array([mixture.delay_variance, mixture.gain_variance])

    def match(self, traces: Array) -> Match:
        """Compare each trial with the wave at each delay."""
        trials = self.noise.whiten((traces - self.remainder)[None])[0]
        waves = self.noise.whiten(self.waves[None])[0]
        return Match(
            score=trials @ waves.T,
            energy=np.vecdot(waves, waves) + 1e-12,
            power=np.vecdot(trials, trials),
        )

    def likelihood(self, traces: Array, present: Array | float = 1.0) -> Likelihood:
        """Return each trial's likelihood of delay and gain; flat where it is not ``present``."""
        match = self.match(traces)
        weights = (present * trial_weights(match.residual_power, self.power))[:, None]
        return Likelihood(self.delays, weights * match.score, weights * match.energy)

    def posterior(self, likelihood: Likelihood) -> LatencyPosterior:
        """Return the posterior over pairs of a kind and a delay; `by_kind` separates the two."""
        return likelihood.posterior(self.mixture, LEAST_LOG)

    def by_kind(self, values: Array) -> Array:
        """Reshape an array of `posterior` to (n_trials, n_kinds, n_delays)."""
        return values.reshape(len(values), -1, len(self.delays))

    def infer(self, data: Array, present: Array) -> LatencyPosterior:
        """Return the `posterior` of trials on all channels, (n_channels, n_trials, n_times)."""
        return self.posterior(self.likelihood(mix(self.channel_weights, data), present))

    def expected(self, posterior: LatencyPosterior) -> Array:
        """Return the posterior mean of the wave in each trial, shape (n_trials, n_times)."""
        return self.by_kind(posterior.weights * posterior.gain).sum(axis=1) @ self.waves

    def draw(self, posterior: LatencyPosterior, numbers: Array) -> tuple[Array, Array]:
        """Turn standard normal ``numbers`` (n_draws, 2) into draws from the posterior.

        Returns the indices of the delays, and the gains, both of shape (n_draws, n_trials).
        """
        by_delay = np.argsort(np.tile(self.delays, len(self.mixture)), kind="stable")
        cumulative = posterior.weights[:, by_delay].cumsum(axis=1)[:, :-1]
        quantiles = special.ndtr(numbers[:, 0])
        ranks = np.array([(cumulative < quantile).sum(axis=1) for quantile in quantiles])
        drawn = by_delay[ranks]
        trials = np.arange(len(cumulative))
        gain_sds = np.sqrt(posterior.variance[trials, drawn])
        gains = posterior.gain[trials, drawn] + numbers[:, 1:] * gain_sds
        return drawn % len(self.delays), gains

    def update_kinds(self, posterior: LatencyPosterior) -> "MovingPeak":
        """Return the peak after one M step for its mixture."""
        weights = self.by_kind(posterior.weights)
        gains = self.by_kind(posterior.gain)
        gain_variances = self.by_kind(posterior.variance)
        counts = weights.sum(axis=(0, 2)) + 1e-9

        def total(values: Array) -> Array:
            return np.sum(weights * values, axis=(0, 2))

        mean_delays = total(self.delays) / counts
        mean_gains = total(gains) / counts
        delay_squares = total((self.delays - mean_delays[:, None]) ** 2)
        gain_squares = total((gains - mean_gains[:, None]) ** 2 + gain_variances)
        # The delays' step, and one made-up trial, keep the two SDs off zero.
        step = self.delays[1] - self.delays[0]
        mixture = DelayGainPrior(
            shares=counts / counts.sum(),
            delays=mean_delays,
            jitters=np.sqrt(delay_squares / counts + step**2),
            gains=mean_gains,
            gain_sds=np.sqrt((gain_squares + GAIN_SD**2) / (counts + 1)),
        )
        return replace(self, mixture=mixture)
