"""The names in a file, and the classes and attributes that they stand for.

This table is the format: its kinds and fields never change, whatever the code calls them. A field
``name=attribute`` has another name in the code. Classes are named as text, since they lie in the
layers that call this one.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Kind:
    """One kind of record."""

    meaning: str
    path: str
    names: str

    @cached_property
    def cls(self) -> Any:
        """The dataclass that holds it."""
        module, _, name = self.path.rpartition(".")
        return getattr(import_module(f"..{module}", __package__), name)

    @property
    def attributes(self) -> dict[str, str]:
        """That class's attribute for each field."""
        return {x.split("=")[0]: x.split("=")[-1] for x in self.names.split()}


OPTIONS = (
    "components picks design by overlap variant refine_noise h_freq n_jobs verbose fitted=_state "
    "fitted_overlap=_overlap"
)
KINDS = {
    # What users hold.
    "study": Kind(
        "A Study",
        "_estimators.study.Study",
        "estimator pool n_jobs verbose models=_models failures=_failures metadata=_metadata",
    ),
    "dvca": Kind("A DVCA", "_estimators.dvca.DVCA", f"{OPTIONS} max_iter tol amplitude_limits"),
    "gmm noise": Kind("A GMMNoise", "_estimators.gmm.GMMNoise", f"{OPTIONS} n_gaussians joint"),
    "kalman smoother": Kind(
        "A KalmanSmoother",
        "_estimators.kalman.KalmanSmoother",
        f"{OPTIONS} order smooth basis state_noise cutoff width rank smoothing eigenvectors "
        "observation_noise first_pass=_first_pass live=_live",
    ),
    "subspace regularization": Kind(
        "A SubspaceRegularization",
        "_estimators.subspace.SubspaceRegularization",
        f"{OPTIONS} alpha rank eigenvectors basis width trend smoothing smoothing_order",
    ),
    "noise covariance": Kind(
        "A NoiseCovariance",
        "_planning.noise_cov.NoiseCovariance",
        "ch_names data rank sfreq method baselines=_segments events=_events",
    ),
    "component": Kind(
        "A Component",
        "_io.components.Component",
        "name tmin tmax polarity ch_name contrast template lock amplitude latency",
    ),
    # A fit, and what it found.
    "groups": Kind("A model for each group", "_estimators.groups.Groups", "by models components"),
    "results": Kind(
        "What a fit found in its trials",
        "_results.record.Results",
        "table event_names components findings ch_names band reference",
    ),
    "finding": Kind(
        "What it found of one component",
        "_results.record.Finding",
        "target grid peak factor significance traces given_noise",
    ),
    "fit": Kind(
        "A plan, its models, and what they found",
        "_estimators.flow.Fit",
        "plan adaptive published given_noise lost_variance=lost overlap_errors results",
    ),
    "lost variance": Kind(
        "The variance between event types that the estimates lack",
        "_results.event_types.LostVariance",
        "latency amplitude",
    ),
    "live filter": Kind(
        "The Kalman filter after the newest trial",
        "_estimators.kalman.FilterState",
        "adaptive published position pace",
    ),
    "peak": Kind(
        "A component's posterior in each trial",
        "_core.problem.Peak",
        "latency amplitude trace log_odds snr p noise unshrunk switching order waveforms readings "
        "overlap_errors",
    ),
    "readings": Kind(
        "Each trial's own values, for tests",
        "_core.problem.Readings",
        "amplitudes residuals shifts models_delay labels scores",
    ),
    "moments": Kind(
        "The posterior of a number in each trial",
        "_core.problem.Moments",
        "mean variance shared_variance=shared linear predicted lost_variance=lost",
    ),
    "linear part": Kind(
        "The part of a number that is linear in the parameters",
        "_core.problem.Linear",
        "mean variance prior_variance=prior scale_error n_windows",
    ),
    "likelihood": Kind(
        "Each trial's likelihood, to second order",
        "_core.statistics.regression.Evidence",
        "score information gradient",
    ),
    "difference": Kind(
        "What a contrast's tests need", "_core.matched.contrasts.Difference", "labels scores"
    ),
    # How a fit sees a recording.
    "plan": Kind(
        "What was settled before the fit",
        "_planning.plan.Plan",
        "frame output_frame=output info components targets significance origins "
        "channel_moments=moments fingerprints design",
    ),
    "design": Kind(
        "A formula, and how its columns are coded",
        "_io.design.Design",
        "terms predictors table used centre weights",
    ),
    "frame": Kind(
        "Channels, scales and times",
        "_planning.frame.Frame",
        "ch_names scales screening baseline recorded_grid=native grid bridged=gap hum",
    ),
    "target": Kind(
        "A component, as the mathematics takes it",
        "_core.problem.Target",
        "channel_weights window sign clock=lock_index origin contrast template amplitude latency",
    ),
    "grid": Kind("Evenly spaced times", "_core.bases.Grid", "start step size"),
    "fft grid": Kind("A padded grid", "_core.fourier.FFTGrid", "grid size"),
    "screening": Kind(
        "What tells artefacts",
        "_planning.survey.Screening",
        "ranges=screen responses intruders=frequent_artifacts",
    ),
    "range limit": Kind(
        "The usual range of a trial", "_core.noise.artifacts.Screen", "usual limit"
    ),
    "large response": Kind(
        "A response that is no artefact",
        "_core.noise.artifacts.LargeResponse",
        "channel window=inside limit",
    ),
    "intruder": Kind(
        "An artefact in a window",
        "_core.noise.artifacts.FrequentArtifact",
        "channel window=inside sign limit",
    ),
    "autoregression": Kind(
        "Each channel's noise over time",
        "_core.noise.autoregression.Noise",
        "autocovariance size",
    ),
    "noise model": Kind(
        "The noise over channels and time",
        "_core.noise.whitening.NoiseModel",
        "whitener colourer=unwhitener temporal efficiency",
    ),
    # Responses that overlap.
    "overlap": Kind(
        "The responses to all events",
        "_planning.overlap.Overlap",
        "frame coding responses errors variation fitted_events=seen clock_factor",
    ),
    "event coding": Kind(
        "Which mean response each event has",
        "_planning.coding.Coding",
        "codes names type_weights design design_weights",
    ),
    "mean responses": Kind(
        "Their spline coefficients", "_core.overlap.means.Responses", "coefficients inseparable"
    ),
    "response variation": Kind(
        "How single responses differ from them",
        "_core.overlap.variation.Variation",
        "filters patterns modes means noise prior_root",
    ),
    "fitted events": Kind(
        "The events of the fit, and their responses",
        "_planning.overlap.Seen",
        "timeline weights amounts fingerprints",
    ),
    "timeline": Kind(
        "All events of a recording", "_planning.timeline.Timeline", "samples codes own step"
    ),
    # The methods that work on each channel.
    "channel models": Kind(
        "A prior for each channel",
        "_core.linear.channelwise.Channelwise",
        "blocks at_targets=probe moving_peaks=moving effects effects_at_targets=probe_effects "
        "detectors targets grid baseline",
    ),
    "detector": Kind(
        "A peak's matched filter at its channel",
        "_core.linear.detector.Detector",
        "centre width snr p noise delays=shifts filters energies share predicted_size=size",
    ),
    "predicted size": Kind(
        "A peak's size under a design",
        "_core.linear.detector.PredictedSize",
        "mean slopes variances centre",
    ),
    "effect waves": Kind(
        "What each column of a design adds to the mean response",
        "_core.design.EffectWaves",
        "waves terms errors average noise",
    ),
    "moving peak": Kind(
        "A peak that jitters by more than its width",
        "_core.linear.moving_peak.MovingPeak",
        "channel_weights coupling delays waves remainder noise power kinds=mixture",
    ),
    "delay and gain": Kind(
        "The distribution of a wave's delay and gain",
        "_core.response.latency.DelayGainPrior",
        "shares delays jitters gains gain_sds",
    ),
    "subspace": Kind(
        "A mean, and axes of variation",
        "_core.linear.prior.Subspace",
        "mean mean_error noise directions axes variances power",
    ),
    "walk": Kind(
        "A drift over trials",
        "_core.kalman.adaptive.Walk",
        "scatter axes filters rates state run_length smooth habituation position",
    ),
    "trend rates": Kind("How fast it drifts", "_core.kalman.trend.TrendRates", "level slope"),
    "trend state": Kind(
        "Its level and slope before the next trial",
        "_core.kalman.trend.TrendState",
        "level slope level_variance slope_variance covariance",
    ),
    "habituation": Kind(
        "What fades over the first trials",
        "_core.kalman.habituation.Habituation",
        "size variance time_constant elapsed",
    ),
    "mixture": Kind(
        "Kinds of trial", "_core.gmm.adaptive.Mixture", "subspace shares means variances"
    ),
    # Adaptive dVCA.
    "decomposition": Kind(
        "Adaptive dVCA",
        "_core.dvca.adaptive.Decomposition",
        "parameters fingerprints sites readouts interference convergence log_evidence",
    ),
    "sources": Kind(
        "Its parameters",
        "_core.dvca.parameters.Parameters",
        "fft_grid=fft spectra clocks=lock_indices prior information residual baseline modulation",
    ),
    "modulation": Kind(
        "The waves that a design adds to the sources",
        "_core.dvca.modulation.Modulation",
        "spectra projection waves average",
    ),
    "source prior": Kind(
        "The distribution of delays and gains",
        "_core.dvca.model.Prior",
        "mean covariance overdispersion effects relevance",
    ),
    "sites": Kind(
        "The fitted trials' Gaussian factors",
        "_core.dvca.posterior.Sites",
        "precision shift excess_variance phases power",
    ),
    "residual model": Kind(
        "What the sources leave", "_core.dvca.residual.Residual", "noise remainder power effects"
    ),
    "peak readout": Kind(
        "The sources at a component's channel",
        "_core.dvca.readout.PeakReadout",
        "target detector spectra errors fixed_errors variance members coupling waveshape share snr "
        "log_odds effects carried",
    ),
    # Contrasts and templates.
    "filtered model": Kind(
        "A model with matched filters", "_core.matched.model.Filtered", "model filters"
    ),
    "matched filter": Kind(
        "A contrast or a template",
        "_core.matched.filters.MatchedFilter",
        "inner_product=inner average trace power templates references extremes fingerprints "
        "folds difference prior amplitude mean p",
    ),
    "inner product": Kind(
        "The noise that it is matched under",
        "_core.matched.inner_product.InnerProduct",
        "target noise fft_grid=fft baseline",
    ),
    "template": Kind(
        "A fold's wave and filter",
        "_core.matched.templates.Template",
        "wave windowed filter kept amplitude_variance",
    ),
    "wave": Kind(
        "A wave and its measures",
        "_core.matched.denoiser.Wave",
        "spectra latency latency_variance amplitude peak trough",
    ),
    # The published variants.
    "published subspace": Kind(
        "Published subspace regularization",
        "_core.subspace.published.PublishedSubspace",
        "centre analysis basis smoothing alpha rank gcv",
    ),
    "published walk": Kind(
        "The published Kalman smoother",
        "_core.kalman.published.PublishedWalk",
        "basis state_noise smoothing smooth centre noise_root state",
    ),
    "published mixture": Kind(
        "Published GMM-noise", "_core.gmm.published.PublishedMixture", "mixtures"
    ),
    "sample mixture": Kind(
        "One of its mixtures", "_core.gmm.published.SampleMixture", "shares means variances noise"
    ),
    "published decomposition": Kind(
        "Published dVCA",
        "_core.dvca.published.PublishedDecomposition",
        "sources=parts fingerprints times targets squared_errors=misfits places",
    ),
    "published source": Kind(
        "One of its sources",
        "_core.dvca.published.Part",
        "coupling waveshape=shape amplitudes offsets limits",
    ),
}


def parts(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the kind and the fields of one of our records."""
    for name, kind in KINDS.items():
        if type(value) is kind.cls:
            return name, {key: getattr(value, x) for key, x in kind.attributes.items()}
    return None


def make(name: str, /, **items: Any) -> Any:
    """Undo `parts`. Attributes that the class does not take, as what a fit has learned, are set."""
    kind = KINDS[name]
    items = {attribute: items[key] for key, attribute in kind.attributes.items()}
    value = kind.cls(**{x.name: items.pop(x.name) for x in fields(kind.cls)})
    vars(value).update(items)
    return value
