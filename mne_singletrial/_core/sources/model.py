"""The fitted sources, and the posterior of any trials under them."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .. import Array
from ..bases import advance, on_recorded_level, rebase
from ..design import EffectWaves
from ..fourier import FFTGrid
from ..linear.prior import LinearPrior, Posterior
from ..noise.background import mix
from ..noise.whitening import NoiseModel
from ..problem import Estimate, Target, Trials
from ..readout.reading import Readout
from ..readout.signal import Signal, TrialParameters
from ..response.parameters import DELAYS, Gaussian
from .e_step import infer
from .extension import Extension
from .likelihood import Observations, Scores, noise_map
from .posterior import Expectations, Likelihood, Sites
from .prior import DesignPrior
from .residual import common_weights

# New trials get enough sweeps of the E step to come as far as the fit has brought its own.
N_PASSES = 2  # their padding and their weights need a first estimate
SWEEPS_PER_PASS = 4


@dataclass(frozen=True, kw_only=True)
class SourceModel:
    """Sources that move, what they leave, and a readout for each peak."""

    fft: FFTGrid
    baseline: Array  # (n_times,), the weights that give a trace's baseline level
    noise: NoiseModel

    # The sources. They are fitted without the design, so that it cannot change what a trial shows.
    spectra: Array  # (n_freqs, n_sources, n_whitened)
    lock_indices: Array  # (n_sources,), the event that each follows
    loadings: Array  # (n_columns, n_sources); see `sizes`
    prior: Gaussian
    information: Array  # (n_parameters, n_parameters), see `Scores.information`
    overdispersion: Array  # (n_sources,), see `Scores`
    fingerprints: Array  # of the fitted trials
    sites: Sites  # of those, each from sources that leave it out

    # What else is expected of a trial.
    design_prior: DesignPrior
    extension: Extension | None
    remainder: LinearPrior  # in the whitened channels
    effects: EffectWaves | None  # what a design adds to it

    readouts: dict[int, Readout]  # by the index of the target
    convergence: list[float]  # see `Run`
    log_evidence: list[float]

    @property
    def typical_spectra(self) -> Array:
        """The sources at the recorded channels, with their mean delays and gains of 1."""
        phases = self.fft.phases(self.prior.mean[DELAYS])
        return self.spectra @ self.noise.unwhitener.T * phases[..., None]

    def coupling(self, index: int) -> Array:
        """Return a target's value at each channel at its peak in a typical trial, (n_channels,)."""
        readout = self.readouts[index]
        spectra = readout.members @ self.typical_spectra
        return self.fft.at(spectra, np.array([readout.latency]))[:, 0]

    def waveshape(self, index: int, times: Array) -> Array:
        """Return a target's time course at ``times`` in a typical trial, with a peak of 1."""
        readout = self.readouts[index]
        weights = readout.target.channel_weights
        spectrum = self.typical_spectra @ weights @ readout.members
        return self.fft.at(spectrum, times) / (weights @ self.coupling(index) + 1e-300)

    def sizes(self, design: Array) -> Array:
        """Return the known factor on each source in each trial, shape (n_trials, n_sources).

        It is 1, unless the source has `loadings` on the design. A fit gives none, but a file may.
        """
        return np.where(self.loadings.any(axis=0), np.nan_to_num(design) @ self.loadings, 1)

    def events(self, design: Array, delays: Array) -> Array:
        """Return the phase factor of each source's event, times its size; see `Scores.events`."""
        return self.fft.event_phases(delays)[:, self.lock_indices] * self.sizes(design).T

    def from_channel(self, target: Target, traces: Array) -> Array:
        """Spread ``traces`` (n_rows, n_times) from a target's channel to the whitened ones."""
        weights = target.channel_weights @ self.noise.unwhitener
        maps = noise_map(weights, self.fft.precision(self.noise.temporal))
        return self.fft.inverse(maps[..., None] * self.fft.transform(traces)[:, None])

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response (n_channels, n_rows, n_times) at rows of known predictors."""
        phases = self.design_prior.of_trials(design).phases(self.fft) * self.events(design, delays)
        signal = self.fft.superpose(self.spectra, phases) + self.remainder.mean[:, None]
        if self.effects:
            signal += design @ self.effects.waves
        return mix(self.noise.unwhitener, signal)

    def infer(self, trials: Trials) -> Sites:
        """Return the sites of trials that were not fitted."""
        whitened = mix(self.noise.whitener, trials.data)
        if self.effects:
            whitened -= np.nan_to_num(trials.design) @ self.effects.waves
        events = self.events(trials.design, trials.delays)
        phases = self.prior.phases(self.fft) * events
        expectations = None
        for _ in range(N_PASSES):
            residuals = whitened - self.fft.superpose(self.spectra, phases)
            remainder = self.remainder.posterior(replace(trials, data=residuals))
            residuals -= self.remainder.mean[:, None]
            weights = self.noise.efficiency * common_weights(remainder.weights)
            observed = Observations.of(self.fft, self.noise.temporal, residuals, weights, trials)
            observed = observed.plus(self.spectra, phases)
            scores = Scores.of(
                observed, self.fft, self.spectra, self.lock_indices, self.overdispersion
            )
            expectations = infer(
                replace(scores, events=events),
                self.prior,
                self.information,
                SWEEPS_PER_PASS,
                expectations,
            )
            phases = expectations.phases
        return cast(Expectations, expectations).sites

    def likelihood(self, trials: Trials) -> Likelihood:
        """Return each trial's likelihood. A fitted trial keeps the one that left it out."""
        indices = trials.find(self.fingerprints)
        is_new = indices < 0
        sites = Sites.flat(len(indices), len(self.prior.mean))
        sites.assign(~is_new, self.sites.select(indices[~is_new]))
        if is_new.any():
            sites.assign(is_new, self.infer(trials.select(is_new)))
        return sites.likelihood(self.prior, self.information)

    def parameters(self, trials: Trials) -> tuple[TrialParameters, Extension | None]:
        """Return what is known of the delays and gains, and the extension after these trials."""
        likelihood = self.likelihood(trials)
        prior = self.design_prior.of_trials(trials.design)
        own = likelihood.posterior(prior)
        posterior, order, extension = own, None, None
        if self.extension:
            posterior, order, extension = self.extension.revise(trials, prior, own)
        parameters = TrialParameters(
            posterior=posterior,
            own=own,
            prior=Gaussian(prior.mean, self.design_prior.unexplained.covariance),
            blind=likelihood.posterior(self.prior) if trials.design.size else own,
            pooled=self.prior,
            order=order,
        )
        return parameters, extension

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the signal of the trials, and read each target from it."""
        parameters, extension = self.parameters(trials)
        phases = parameters.posterior.phases(self.fft) * self.events(trials.design, trials.delays)
        residuals = mix(self.noise.whitener, trials.data)
        signal = self.fft.superpose(self.spectra, phases)
        residuals -= signal
        if self.effects:
            predicted = self.effects.predict(residuals, trials.design)
            residuals -= predicted
            signal += predicted
        remainder = self.remainder.posterior(replace(trials, data=residuals))
        signal += remainder.estimate
        for readout in sorted(self.readouts.values(), key=lambda x: x.target.order):
            if readout.own_change.any():
                weights = readout.target.channel_weights
                left = mix(weights, trials.data) - mix(weights @ self.noise.unwhitener, signal)
                scores, _ = readout.own_posterior(left, common_weights(remainder.weights))
                signal += (
                    self.from_channel(readout.target, readout.own_change[None]) * scores[:, None]
                )
        data = mix(self.noise.unwhitener, signal)
        data = on_recorded_level(data, trials.data, trials.clean, self.baseline)

        successor = replace(
            self, extension=extension, remainder=remainder.successor or self.remainder
        )
        estimate = Estimate(data, successor=successor)
        for index, readout in self.readouts.items():
            weights = readout.target.channel_weights
            at_channel = self.signal(
                readout, trials, mix(weights, data), phases, parameters, remainder
            )
            estimate.findings[index] = readout.read(at_channel)
            spectra = self.spectra @ (weights @ self.noise.unwhitener) * readout.members
            members = spectra[:, None] @ phases
            peak = weights @ self.coupling(index) + 1e-300
            estimate.waves[index] = self.fft.inverse(members[:, 0]) / peak
        return estimate

    def signal(
        self,
        readout: Readout,
        trials: Trials,
        estimates: Array,
        phases: Array,
        parameters: TrialParameters,
        remainder: Posterior,
    ) -> Signal:
        """Return the posterior at a target's channel, whose mean is ``estimates`` there."""
        target = readout.target
        weights = target.channel_weights @ self.noise.unwhitener
        everything = self.fft.inverse(((self.spectra @ weights)[:, None] @ phases)[:, 0])
        counted = self.fft.inverse((readout.spectra[:, None] @ phases)[:, 0])
        # A source that moves changes its trial's baseline too.
        fixed = estimates - rebase(everything, self.baseline) - counted @ readout.baseline[:, None]
        typical = rebase(weights @ self.remainder.mean, self.baseline)
        residuals = mix(target.channel_weights, trials.data) - estimates
        axes = np.concatenate(weights[:, None, None] * remainder.axes)  # of all whitened channels
        axes = np.vstack([axes, readout.own_change])
        trial_weights = common_weights(remainder.weights)
        _, own_variances = readout.own_posterior(residuals, trial_weights)
        # At the posterior mean, the likelihood's slope equals the standard normal prior's pull.
        own_scores = trial_weights * (residuals @ readout.own_filter)
        axes -= axes @ self.baseline[:, None]
        if target.lock_index:  # the remainder is on the epoch's clock
            fixed, typical, axes = 0 * fixed, 0 * typical, 0 * axes
            events = np.nan_to_num(trials.delays[:, target.lock_index])
            residuals = advance(residuals, self.fft.grid, events)
        leverage = self.effects.leverage(trials.design) if self.effects else 0.0
        return Signal(
            fft=self.fft,
            parameters=parameters,
            sizes=self.sizes(trials.design),
            fixed=fixed,
            typical=typical,
            axes=axes,
            scores=np.column_stack([*remainder.scores, own_scores]),
            score_variances=np.column_stack([*remainder.variances, own_variances]),
            prior_variances=np.append(remainder.prior, 1),
            is_extended=self.extension is not None,
            error_scales=np.sqrt(np.ones(len(fixed)) + leverage),
            residuals=residuals,
            weights=trial_weights,
            baseline=self.baseline,
            design=trials.design,
        )
