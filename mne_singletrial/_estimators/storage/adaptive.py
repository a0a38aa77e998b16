"""Converters of the adaptive variants' models."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.channelwise import Block, Channelwise, MeasuredChannel
from ..._core.fourier import FFTGrid
from ..._core.matched.contrasts import Difference
from ..._core.matched.filters import Filters, MatchedFilter
from ..._core.matched.inner_product import InnerProduct
from ..._core.matched.model import Filtered
from ..._core.noise.autoregression import Noise
from ..._core.noise.whitening import NoiseModel
from ..._core.problem import AdaptiveModel, Target
from ..._core.readout.reading import Readout
from ..._core.response.parameters import Gaussian
from ..._core.sources.extension import Extension
from ..._core.sources.model import SourceModel
from ..._core.sources.posterior import Sites
from ..._core.sources.prior import DesignPrior
from ..._files.schema import Record, fields_of
from ..._planning.plan import Plan
from .priors import effects_record, prior_record, read_effects, read_prior

GAUSSIAN = "mean covariance"
SOURCES = "spectra loadings information overdispersion convergence log_evidence"
READOUT = "spectra baseline members errors own_change latency amplitude width snr p"
BANK = "average power share waves filters heights offsets lags"
FILTER = "folds gain peak_time"


def adaptive_record(model: Any) -> Record:
    """Convert the adaptive model of any method."""
    if isinstance(model, Channelwise):
        return channels_record(model)
    return sources_record(model.model, model.filters)


def read_adaptive(record: Record, plan: Plan) -> AdaptiveModel:
    """Undo `adaptive_record`."""
    targets = list(plan.targets.values())
    if record.kind == "channel models":
        return read_channels(record, targets, plan)
    model = read_sources(record, targets, plan)
    filters = {i: read_filter(x, targets[i], model, plan) for i, x in record.filters.items()}
    return Filtered(model, filters)


def channels_record(model: Channelwise) -> Record:
    """Convert the model of a method that works on each channel."""
    return Record(
        "channel models",
        blocks=[
            (x.channels, prior_record(x.prior), effects_record(x.effects)) for x in model.blocks
        ],
        measured=[(x.weights, x.coupling, sources_record(x.model, {})) for x in model.measured],
    )


def read_channels(record: Record, targets: list[Target], plan: Plan) -> Channelwise:
    """Undo `channels_record`."""
    alone = [replace(target, channel_weights=np.ones(1)) for target in targets]
    blocks = [
        Block(channels, read_prior(prior), read_effects(effects))
        for channels, prior, effects in record.blocks
    ]
    measured = [
        MeasuredChannel(weights, coupling, read_sources(sources, alone, plan))
        for weights, coupling, sources in record.measured
    ]
    return Channelwise(blocks=blocks, measured=measured, baseline=plan.frame.grid_baseline)


def sources_record(model: SourceModel, filters: dict[int, MatchedFilter]) -> Record:
    """Convert the sources, and the matched ``filters`` in their noise."""
    extension = None
    if model.extension:
        extension = fields_of(model.extension, "axes variances")
        extension["prior"] = prior_record(model.extension.prior)
    return Record(
        "sources",
        **fields_of(model, SOURCES),
        **fields_of(model.noise, "whitener efficiency"),
        colourer=model.noise.unwhitener,
        noise=model.noise.temporal.autocovariance,
        n_fft=model.fft.size,
        clocks=model.lock_indices,
        prior=fields_of(model.prior, GAUSSIAN),
        sites=fields_of(model.sites, "precision shift excess_variance"),
        unexplained=fields_of(model.design_prior.unexplained, GAUSSIAN),
        parameter_effects=model.design_prior.effects,
        extension=extension,
        remainder=prior_record(model.remainder),
        effects=effects_record(model.effects),
        readouts={index: readout_record(x) for index, x in model.readouts.items()},
        filters={index: filter_record(x) for index, x in filters.items()},
    )


def read_sources(record: Record, targets: list[Target], plan: Plan) -> SourceModel:
    """Undo `sources_record`, but for its filters."""
    grid = plan.frame.grid
    noise = NoiseModel(
        **record.pick("whitener efficiency"),
        unwhitener=record.colourer,
        temporal=Noise(record.noise, grid.size),
    )
    extension = None
    if record.extension:
        extension = Extension(**record.extension | {"prior": read_prior(record.extension["prior"])})
    sites = Sites(**record.sites)
    return SourceModel(
        **record.pick(SOURCES),
        fft=FFTGrid(grid, record.n_fft),
        baseline=plan.frame.grid_baseline,
        noise=noise,
        lock_indices=record.clocks,
        prior=Gaussian(**record.prior),
        fingerprints=plan.fingerprints[: len(sites.shift)],  # a model may keep no sites
        sites=sites,
        design_prior=DesignPrior(Gaussian(**record.unexplained), record.parameter_effects),
        extension=extension,
        remainder=read_prior(record.remainder),
        effects=read_effects(record.effects),
        readouts={i: read_readout(x, targets[i], grid.size) for i, x in record.readouts.items()},
    )


def readout_record(readout: Readout) -> Record:
    """Convert what is needed to read a component."""
    return Record("readout", **fields_of(readout, READOUT), noise=readout.noise.autocovariance)


def read_readout(record: Record, target: Target, n_times: int) -> Readout:
    """Undo `readout_record`."""
    return Readout(**record.pick(READOUT), target=target, noise=Noise(record.noise, n_times))


def filter_record(matched: MatchedFilter) -> Record:
    """Convert a contrast or a template."""
    difference = matched.difference and fields_of(matched.difference, "labels scores at_channel")
    return Record(
        "matched filter",
        **fields_of(matched, FILTER),
        **fields_of(matched.bank, BANK),
        difference=difference,
        prior=fields_of(matched.prior, GAUSSIAN),
        readout=readout_record(matched.readout),
    )


def read_filter(record: Record, target: Target, model: SourceModel, plan: Plan) -> MatchedFilter:
    """Undo `filter_record`, for a filter in the noise of ``model``."""
    inner = InnerProduct(target=target, noise=model.noise, fft=model.fft, baseline=model.baseline)
    return MatchedFilter(
        **record.pick(FILTER),
        bank=Filters(**record.pick(BANK), inner=inner),
        fingerprints=plan.fingerprints,
        difference=record.difference and Difference(**record.difference),
        prior=Gaussian(**record.prior),
        readout=read_readout(record.readout, target, model.fft.grid.size),
    )
