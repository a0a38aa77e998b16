"""Converters of the adaptive variants' models."""

from typing import Any

from ..._core.dvca.adaptive import Decomposition
from ..._core.dvca.model import Prior
from ..._core.dvca.modulation import Modulation
from ..._core.dvca.parameters import Parameters
from ..._core.dvca.posterior import Sites
from ..._core.dvca.readout import PeakReadout
from ..._core.dvca.residual import Residual
from ..._core.fourier import FFTGrid
from ..._core.linear.channelwise import Channelwise
from ..._core.linear.detector import Detector, PredictedSize
from ..._core.linear.moving_peak import MovingPeak
from ..._core.matched.contrasts import Difference
from ..._core.matched.denoiser import Wave
from ..._core.matched.filters import MatchedFilter
from ..._core.matched.inner_product import InnerProduct
from ..._core.matched.model import Filtered
from ..._core.matched.templates import Template
from ..._core.noise.autoregression import Noise
from ..._core.noise.whitening import NoiseModel
from ..._core.problem import AdaptiveModel
from ..._core.response.latency import DelayGainPrior
from ..._files.schema import Record, fields_of
from ..._planning.plan import Plan
from .priors import effects_record, prior_record, read_effects, read_prior

DETECTOR = "centre width snr p filters energies share"
MOVING_PEAK = "channel_weights coupling delays waves remainder power"
KINDS = "shares delays jitters gains gain_sds"
READOUT = (
    "spectra errors fixed_errors variance members coupling waveshape share snr log_odds carried"
)
FILTER = "average trace power references extremes folds amplitude mean p"
TEMPLATE = "windowed filter kept amplitude_variance"
WAVE = "spectra latency latency_variance amplitude peak trough"


def adaptive_record(model: Any) -> Record:
    """Convert the adaptive model of any method."""
    if isinstance(model, Channelwise):
        return channels_record(model)
    return decomposition_record(model.model, model.filters)


def read_adaptive(record: Record, plan: Plan) -> AdaptiveModel:
    """Undo `adaptive_record`."""
    if record.kind == "channel models":
        return read_channels(record, plan)
    return read_decomposition(record, plan)


def detector_record(detector: Detector) -> Record:
    """Convert a peak's detector."""
    size = detector.size
    return Record(
        "detector",
        **fields_of(detector, DETECTOR),
        noise=detector.noise.autocovariance,
        delays=detector.shifts,
        predicted_size=size and fields_of(size, "mean slopes variances centre"),
    )


def read_detector(record: Record) -> Detector:
    """Undo `detector_record`."""
    return Detector(
        **record.pick(DETECTOR),
        noise=Noise(record.noise, record.filters.shape[1]),
        shifts=record.delays,
        size=record.predicted_size and PredictedSize(**record.predicted_size),
    )


def channels_record(model: Channelwise) -> Record:
    """Convert the model of a method that works on each channel."""
    moving_peaks = {
        index: Record(
            "moving peak",
            **fields_of(peak, MOVING_PEAK),
            noise=peak.noise.autocovariance,
            kinds=fields_of(peak.mixture, KINDS),
        )
        for index, peak in model.moving.items()
    }
    return Record(
        "channel models",
        blocks=[(channels, prior_record(prior)) for channels, prior in model.blocks],
        at_targets=prior_record(model.probe),
        moving_peaks=moving_peaks,
        effects=[effects_record(effects) for effects in model.effects],
        effects_at_targets=effects_record(model.probe_effects),
        detectors=[detector_record(detector) for detector in model.detectors],
    )


def read_channels(record: Record, plan: Plan) -> Channelwise:
    """Undo `channels_record`."""
    grid = plan.frame.grid
    moving = {
        index: MovingPeak(
            **peak.pick(MOVING_PEAK),
            noise=Noise(peak.noise, grid.size),
            mixture=DelayGainPrior(**peak.kinds),
        )
        for index, peak in record.moving_peaks.items()
    }
    return Channelwise(
        blocks=[(channels, read_prior(prior)) for channels, prior in record.blocks],
        probe=read_prior(record.at_targets),
        moving=moving,
        effects=[read_effects(effects) for effects in record.effects],
        probe_effects=read_effects(record.effects_at_targets),
        detectors=[read_detector(detector) for detector in record.detectors],
        targets=list(plan.targets.values()),
        grid=grid,
        baseline=plan.frame.grid_baseline,
    )


def filter_record(matched: MatchedFilter) -> Record:
    """Convert a contrast or a template."""
    return Record(
        "matched filter",
        **fields_of(matched, FILTER),
        templates=[fields_of(x, TEMPLATE) | fields_of(x.wave, WAVE) for x in matched.templates],
        difference=matched.difference and fields_of(matched.difference, "labels scores"),
        prior=fields_of(matched.prior, KINDS),
    )


def read_filter(record: Record, inner: InnerProduct, plan: Plan) -> MatchedFilter:
    """Undo `filter_record`."""
    folds = [Record("template", **fields) for fields in record.templates]
    return MatchedFilter(
        **record.pick(FILTER),
        inner=inner,
        templates=[Template(**x.pick(TEMPLATE), wave=Wave(**x.pick(WAVE))) for x in folds],
        fingerprints=plan.fingerprints,
        difference=record.difference and Difference(**record.difference),
        prior=DelayGainPrior(**record.prior),
    )


def decomposition_record(model: Decomposition, filters: dict[int, MatchedFilter]) -> Record:
    """Convert adaptive dVCA."""
    sources = model.parameters
    residual = sources.residual
    modulation = sources.modulation
    readouts = {
        index: Record(
            "peak readout",
            **fields_of(readout, READOUT),
            detector=detector_record(readout.detector),
            effects=effects_record(readout.effects),
        )
        for index, readout in model.readouts.items()
    }
    return Record(
        "decomposition",
        **fields_of(model, "interference convergence log_evidence"),
        **fields_of(sources, "spectra information"),
        **fields_of(residual.noise, "whitener efficiency"),
        n_fft=sources.fft.size,
        clocks=sources.lock_indices,
        prior=fields_of(sources.prior, "mean covariance overdispersion effects relevance"),
        colourer=residual.noise.unwhitener,
        noise=residual.noise.temporal.autocovariance,
        remainder=prior_record(residual.remainder),
        power=residual.power,
        effects=effects_record(residual.effects),
        modulation=modulation and fields_of(modulation, "spectra projection waves average"),
        sites=fields_of(model.sites, "precision shift excess_variance phases power"),
        readouts=readouts,
        filters={index: filter_record(matched) for index, matched in filters.items()},
    )


def read_decomposition(record: Record, plan: Plan) -> Filtered:
    """Undo `decomposition_record`."""
    targets = list(plan.targets.values())
    baseline = plan.frame.grid_baseline
    fft = FFTGrid(plan.frame.grid, record.n_fft)
    noise = NoiseModel(
        **record.pick("whitener efficiency"),
        unwhitener=record.colourer,
        temporal=Noise(record.noise, fft.grid.size),
    )
    residual = Residual(
        noise=noise,
        remainder=read_prior(record.remainder),
        power=record.power,
        effects=read_effects(record.effects),
    )
    parameters = Parameters(
        **record.pick("spectra information"),
        fft=fft,
        lock_indices=record.clocks,
        prior=Prior(**record.prior),
        residual=residual,
        baseline=baseline,
        modulation=record.modulation and Modulation(**record.modulation),
    )
    readouts = {
        index: PeakReadout(
            **readout.pick(READOUT),
            target=targets[index],
            detector=read_detector(readout.detector),
            effects=read_effects(readout.effects),
        )
        for index, readout in record.readouts.items()
    }
    model = Decomposition(
        **record.pick("interference convergence log_evidence"),
        parameters=parameters,
        fingerprints=plan.fingerprints,
        sites=Sites(**record.sites),
        readouts=readouts,
    )
    filters = {}
    for index, matched in record.filters.items():
        inner = InnerProduct(target=targets[index], noise=noise, fft=fft, baseline=baseline)
        filters[index] = read_filter(matched, inner, plan)
    return Filtered(model, filters)
