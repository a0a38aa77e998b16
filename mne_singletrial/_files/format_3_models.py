"""The migration of format 3's adaptive models, as sources with a remainder.

Format 3 had its own model for each job. Each function here writes one of them in the equations of
``doc/dvca_model.rst``, as closely as those allow.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._core import Array
from .equations import (
    N_ERRORS,
    angular_frequencies,
    at_times,
    error_covariance,
    interpolate,
    leading_axes,
    noise_precision,
    on_grid,
    source_information,
    times_of,
    window_times,
)
from .schema import Record

RIGID = 1e-3  # the SD of a gain, or of a delay in samples, that does not vary
PADDING = 21  # samples, over which the noise forgets


def linear_prior(old: Record) -> Record:
    """Return a subspace, or the walk or the mixture on one."""
    match old.kind:
        case "walk":
            return Record(
                "walk",
                **old.pick("axes filters run_length smooth position"),
                scatter=linear_prior(old.scatter),
                rates=old.rates.fields,
                state=old.state.fields,
                habituation=old.habituation.pick("size variance time_constant elapsed"),
            )
        case "mixture":
            fields = old.pick("shares means variances")
            return Record("mixture", **fields, subspace=linear_prior(old.subspace))
    fields = old.pick("mean axes variances power")
    return Record("subspace", **fields, noise=old.noise.autocovariance)


def subspace_of(prior: Record) -> Record:
    """Return the subspace of any linear prior."""
    return prior.fields.get("scatter") or prior.fields.get("subspace") or prior


def effect_waves(waves: Array, average: Array, noise: Array) -> Record:
    """Return a design's waves, all of which count as kept."""
    return Record(
        "effects", waves=waves, kept=np.ones(waves.shape[1]), average=average, noise=noise
    )


def plain_effects(old: Record | None) -> Record | None:
    """Return the waves that a design adds to some channels, if there is one."""
    return old and effect_waves(old.waves, old.average, old.noise.autocovariance)


def one_channel(value: Any, index: int) -> Any:
    """Keep one channel in all the arrays of a linear prior or of a design's waves."""
    if isinstance(value, Record):
        return Record(value.kind, **one_channel(value.fields, index))
    if isinstance(value, dict):
        return {name: one_channel(item, index) for name, item in value.items()}
    return value.take([index], axis=0, mode="clip") if np.ndim(value) > 1 else value


def gaussian(kinds: Record) -> dict[str, Array]:
    """Return the mean and the covariance of a mixture over a delay and a gain."""
    means = np.c_[kinds.delays, kinds.gains]
    mean = kinds.shares @ means
    within = kinds.shares @ np.c_[kinds.jitters, kinds.gain_sds] ** 2
    between = (means - mean).T * kinds.shares @ (means - mean)
    return {"mean": mean, "covariance": np.diag(within) + between}


def shared_errors(
    covariance: Array, effects: Record | None, channel: int, to_window: Array
) -> Array:
    """Return a readout's errors, from their ``covariance`` and those of a design's waves.

    Each column of a design now adds as much error as the mean has, so the errors are averaged.
    """
    covariances = [covariance]
    if effects:
        terms = np.unique(effects.terms, return_inverse=True)[1]
        covariances += [error_covariance(effects.errors[x][channel], to_window) for x in terms]
    return leading_axes(np.mean(covariances, axis=0))


def readout(detector: Record, **fields: Any) -> Record:
    """Return a readout, with what the old ``detector`` knew of the channel."""
    known = detector.pick("width snr p") | {"noise": detector.noise.autocovariance}
    return Record("readout", **known | fields)


# Adaptive dVCA.


def decomposition(filtered: Record) -> Record:
    """Return adaptive dVCA and its matched filters."""
    old = filtered.model
    sources = old.parameters
    prior, residual = sources.prior, sources.residual
    noise = residual.noise
    power = residual.power and np.full((len(noise.whitener), 1, 1), residual.power)
    effects = None
    if residual.effects:
        waves = np.tensordot(noise.whitener, residual.effects.waves, 1)
        average = noise.whitener @ residual.effects.average
        effects = effect_waves(waves, average, noise.temporal.autocovariance)
    model = Record(
        "sources",
        **old.pick("convergence log_evidence"),
        **sources.pick("spectra clocks information"),
        **noise.pick("whitener colourer efficiency"),
        noise=noise.temporal.autocovariance,
        n_fft=sources.fft_grid.size,
        overdispersion=prior.overdispersion,
        sites=old.sites.pick("precision shift excess_variance"),
        unexplained=prior.pick("mean covariance"),
        loadings=np.zeros(prior.effects[:, 1::2].shape),
        parameter_effects=prior.effects,
        extension=None,
        remainder=linear_prior(residual.remainder).changed(power=power),
        effects=effects,
        readouts={index: peak_readout(x, sources) for index, x in old.readouts.items()},
        filters={index: matched_filter(x) for index, x in filtered.filters.items()},
    )
    if sources.modulation:
        model = with_modulation(model, old)
    explained = model.parameter_effects.T @ model.parameter_effects
    mean, covariance = model.unexplained.values()
    return model.changed(prior={"mean": mean, "covariance": covariance + explained})


def with_modulation(model: Record, old: Record) -> Record:
    """Make a source of each wave that a design added to one.

    It has the delay and the gain of that source, and loadings on the design.
    """
    sources = old.parameters
    fft_grid, modulation = sources.fft_grid, sources.modulation
    n_freqs, n_waves, n_sources, _ = modulation.spectra.shape
    waves = modulation.spectra.reshape(n_freqs, n_waves * n_sources, -1)
    spectra = np.hstack([model.spectra, waves])

    # The matrix that gives all the parameters from those of the old sources.
    identity = np.eye(2 * n_sources)
    ties = np.tile(identity, (1 + n_waves, 1))
    n_added = len(ties) - len(identity)
    rigid = np.r_[0 * identity[0], np.tile([RIGID * fft_grid.grid.step, RIGID], n_added // 2)]
    mean, covariance = model.unexplained.values()
    information = source_information(spectra, np.ones(1), model.noise, fft_grid)
    information[: len(identity), : len(identity)] = model.information

    readouts = {}
    phases = np.exp(-1j * np.outer(angular_frequencies(fft_grid), np.tile(mean[::2], n_waves)))
    for index, new in model.readouts.items():
        peak = old.readouts[index]
        added = (
            waves @ (peak.target.channel_weights @ model.colourer) * np.tile(peak.carried, n_waves)
        )
        added[0] -= fft_grid.size * (on_grid(added * phases, fft_grid) @ sources.baseline)
        members = np.pad(new.members, (0, n_added // 2))
        readouts[index] = new.changed(spectra=np.c_[new.spectra, added], members=members)
    return model.changed(
        spectra=spectra,
        clocks=np.tile(model.clocks, 1 + n_waves),
        overdispersion=np.tile(model.overdispersion, 1 + n_waves),
        information=information * np.kron(np.eye(1 + n_waves), 1 + 0 * identity),
        sites={name: np.pad(x, [(0, 0), (0, n_added)]) for name, x in model.sites.items()},
        unexplained={
            "mean": ties @ mean,
            "covariance": ties @ covariance @ ties.T + np.diag(rigid**2),
        },
        loadings=np.c_[model.loadings, np.repeat(modulation.projection, n_sources, axis=1)],
        parameter_effects=model.parameter_effects @ ties.T,
        readouts=readouts,
    )


def peak_readout(old: Record, sources: Record) -> Record:
    """Return the readout of one of dVCA's peaks."""
    fft_grid = sources.fft_grid
    grid = fft_grid.grid
    times = window_times(old.target.window, grid)
    phases = np.exp(-1j * np.outer(angular_frequencies(fft_grid), sources.prior.mean[::2]))
    to_window = interpolate(np.eye(grid.size), grid, times) - sources.baseline[:, None]
    moving_errors = np.sum(old.errors * phases[..., None], axis=1)
    errors = at_times(moving_errors, fft_grid, times) + old.fixed_errors
    return readout(
        old.detector,
        spectra=old.spectra,
        baseline=np.zeros(grid.size),  # they counted from that of a typical trial
        own_change=np.zeros(grid.size),
        members=old.members.astype(float),
        errors=shared_errors(errors.T @ errors, old.effects, 0, to_window),
        latency=float(times[at_times(old.waveshape, fft_grid, times).argmax()]),
        amplitude=float(old.target.channel_weights @ old.coupling),
        snr=old.snr,
    )


def matched_filter(old: Record) -> Record:
    """Return a contrast or a template. Its references become offsets of the amplitudes."""
    inner = old.inner_product
    noise, fft_grid, target = inner.noise, inner.fft_grid, inner.target
    heights = np.array([x.wave.amplitude for x in old.templates])
    filters = np.array([x.filter for x in old.templates])
    waves = np.array([x.windowed * x.wave.amplitude for x in old.templates])
    at_references = np.sum(filters.conj() * old.references, axis=(1, 2)).real
    # Delays were searched within half the window.
    delays = np.ptp(target.window) * np.linspace(-0.5, 0.5, 61) - old.prior.delays
    density = np.exp(-0.5 * (delays / old.prior.jitters) ** 2)
    jitter = np.sqrt(np.average(delays**2, weights=density) + (delays[1] - delays[0]) ** 2 / 12)
    prior = gaussian(old.prior.changed(jitters=np.array([jitter])))
    last = old.templates[-1]
    gain = old.amplitude / heights[-1]

    # The errors of the wave's time and of its size, as waves. One that is lost in its noise could
    # have any shape.
    times = window_times(target.window, fft_grid.grid)
    weights = target.channel_weights @ noise.colourer
    spectrum = waves[-1] @ weights
    slope = at_times(1j * angular_frequencies(fft_grid) * spectrum, fft_grid, times)
    size_sd = np.sqrt(last.amplitude_variance)
    doubt = min(size_sd / abs(heights[-1]), 1) ** 2
    cosines = np.cos(np.outer(np.arange(2, N_ERRORS), np.linspace(0, np.pi, len(times))))
    errors = np.vstack(
        [
            np.sqrt(last.wave.latency_variance) * slope,
            size_sd * at_times(spectrum, fft_grid, times) / heights[-1],
            size_sd * doubt * cosines,
        ]
    )
    precision = noise_precision(noise.temporal.autocovariance, fft_grid.size)
    difference = None
    if old.difference:
        difference = old.difference.pick("labels scores") | {"at_channel": old.difference.scores[0]}
    return Record(
        "matched filter",
        **old.pick("average power folds"),
        share=float(-at_references[-1]),
        waves=waves,
        filters=filters,
        heights=heights,
        offsets=-heights * at_references,
        lags=np.array([x.wave.latency - last.wave.latency for x in old.templates]),
        difference=difference,
        prior=prior,
        gain=float(gain),
        peak_time=last.wave.peak,
        readout=Record(
            "readout",
            spectra=spectrum[:, None],
            baseline=inner.baseline,
            own_change=np.zeros(fft_grid.grid.size),
            members=np.ones(1),
            errors=errors,
            latency=last.wave.latency + prior["mean"][0],
            amplitude=last.wave.amplitude,
            width=float(np.ptp(target.window)) / 4,
            noise=weights[None] ** 2 @ noise.temporal.autocovariance,
            snr=float(abs(gain) / np.sqrt(np.sum(precision * abs(filters[-1]) ** 2))),
            p=old.p,
        ),
    )


# The methods that work on each channel.


def channel_models(old: Record) -> Record:
    """Return the blocks, and a measured channel for each target."""
    blocks = []
    for index, (channels, old_prior) in enumerate(old.blocks):
        prior = linear_prior(old_prior)
        for peak in old.moving_peaks.values():
            prior = with_moving_peak(prior, peak, channels, old.grid)
        blocks.append((channels, prior, plain_effects(old.effects[index] if old.effects else None)))
    measured = []
    for index, target in enumerate(old.targets):
        peak = old.moving_peaks.get(index)
        coupling = peak.coupling if peak else np.zeros(len(target.channel_weights))
        measured.append((target.channel_weights, coupling, probe(old, index)))
    return Record("channel models", blocks=blocks, measured=measured)


def kinds_of_wave(peak: Record) -> Array:
    """Return a moving peak's mean wave in each of its kinds of trial, (n_kinds, n_times)."""
    kinds = peak.kinds
    weights = np.exp(-0.5 * ((peak.delays - kinds.delays[:, None]) / kinds.jitters[:, None]) ** 2)
    return kinds.gains[:, None] * weights / weights.sum(axis=1, keepdims=True) @ peak.waves


def with_moving_peak(prior: Record, peak: Record, channels: slice, grid: Record) -> Record:
    """Put a moving peak's mean wave into a block's prior, and its kinds too, if it has several."""
    shares = peak.kinds.shares
    waves = np.multiply.outer(peak.coupling[channels], kinds_of_wave(peak))
    subspace = subspace_of(prior)
    vars(subspace)["mean"] = subspace.mean + shares @ waves
    if len(shares) == 1 or prior.kind != "subspace":
        return prior

    # The kinds differ along the old axes, and along new ones that are orthogonal to those.
    n_fft = grid.size + PADDING
    root_precision = np.sqrt(noise_precision(subspace.noise, n_fft)).T[:, None]

    def whiten(rows: Array) -> Array:
        spectra = fft.rfft(rows - rows[..., :1], n_fft) * root_precision
        return np.concatenate([spectra.real, spectra.imag], axis=-1)

    differences = waves - (shares @ waves)[:, None]
    on_old = whiten(differences) @ whiten(subspace.axes).mT
    rest = differences - on_old @ subspace.axes
    rotation, sizes, _ = np.linalg.svd(whiten(rest), full_matrices=False)
    rotation, sizes = rotation[..., :-1], sizes[:, :-1]  # the differences sum to zero
    new_axes = rotation.mT @ rest / (sizes[..., None] + 1e-150)
    variances = np.c_[subspace.variances, np.full(sizes.shape, RIGID**2)]
    return Record(
        "mixture",
        subspace=subspace.changed(axes=np.hstack([subspace.axes, new_axes]), variances=variances),
        shares=np.tile(shares, (len(waves), 1)),
        means=np.dstack([on_old, rotation * sizes[:, None]]),
        variances=np.repeat(variances[:, None], len(shares), axis=1),
    )


class Source(NamedTuple):
    """A source at one channel. Its delay has a mean of 0, and its gain a mean of 1."""

    wave: Array  # (n_times,)
    is_member: bool  # of the peak that is measured
    shares: Array  # (n_kinds,), of the trials
    means: Array  # (2, n_kinds), of the delay and of the gain in each kind, less those of all
    variances: Array  # like means


def moving_source(peak: Record, channel_weights: Array, is_member: bool) -> Source:
    """Return a moving peak as a channel shows it."""
    kinds = peak.kinds
    delay, gain = gaussian(kinds)["mean"]
    wave = np.array([np.interp(delay, peak.delays, column) for column in peak.waves.T])
    return Source(
        wave=gain * (channel_weights @ peak.coupling) * wave,
        is_member=is_member,
        shares=kinds.shares,
        means=np.array([kinds.delays - delay, kinds.gains / gain - 1]),
        variances=np.array([kinds.jitters, kinds.gain_sds / gain]) ** 2,
    )


def channel_sources(old: Record, index: int, mean: Array) -> list[Source]:
    """Return the sources at a target's channel, whose linear prior has this ``mean``.

    The readout needs one for the target's peak. So a peak that did not move is added and taken
    away again, as two sources that do not vary.
    """
    weights, detector = old.targets[index].channel_weights, old.detectors[index]
    sources = [moving_source(x, weights, i == index) for i, x in old.moving_peaks.items()]
    if index in old.moving_peaks:
        return sources
    near_peak = np.exp(-0.5 * ((times_of(old.grid) - detector.centre) / (2 * detector.width)) ** 2)
    wave = near_peak * (mean - old.baseline @ mean)
    variances = np.array([[RIGID * old.grid.step], [RIGID]]) ** 2
    added = Source(wave, True, np.ones(1), np.zeros((2, 1)), variances)
    return [*sources, added, added._replace(wave=-wave, is_member=False)]


def kinds_extension(sources: list[Source], variances: Array) -> dict[str, Any] | None:
    """Return the mixture on each delay and gain, whose ``variances`` are given, if any has one."""
    n_kinds = max(len(source.shares) for source in sources)
    if n_kinds == 1:
        return None

    def stacked(arrays: list[Array], fill: float) -> Array:
        padded = [
            np.pad(x, [(0, 0), (0, n_kinds - x.shape[1])], constant_values=fill) for x in arrays
        ]
        return np.concatenate(padded)

    sds = np.sqrt(variances)[:, None]
    ones = np.ones(sds.shape)
    mean = np.tile([[0.0], [1.0]], (len(sources), 1)) / sds
    mixture = Record(
        "mixture",
        subspace=Record(
            "subspace", mean=mean, noise=ones, axes=ones[..., None], variances=ones, power=None
        ),
        shares=stacked([np.tile(x.shares, (2, 1)) for x in sources], 0),
        means=(stacked([x.means for x in sources], 0) / sds)[..., None],
        variances=(stacked([x.variances for x in sources], 1) / sds**2)[..., None],
    )
    return {"axes": np.diag(sds[:, 0]), "variances": ones[:, 0], "prior": mixture}


def probe(old: Record, index: int) -> Record:
    """Return the model of a target's channel, whose linear prior becomes the remainder."""
    grid, target, detector = old.grid, old.targets[index], old.detectors[index]
    fft_grid = Record("fft grid", grid=grid, size=(grid.size + PADDING) | 1)
    remainder = one_channel(linear_prior(old.at_targets), index)
    subspace = subspace_of(remainder)
    effects = one_channel(plain_effects(old.effects_at_targets), index)

    sources = channel_sources(old, index, subspace.mean[0])
    members = np.array([source.is_member for source in sources], float)
    variances = np.concatenate([(x.means**2 + x.variances) @ x.shares for x in sources])
    prior = {"mean": np.tile([0.0, 1.0], len(sources)), "covariance": np.diag(variances)}
    waves = np.array([source.wave for source in sources])
    waves -= waves @ old.baseline[:, None]
    padding = np.linspace(waves[:, -1], waves[:, 0], fft_grid.size - grid.size + 2)[1:-1].T
    spectra = fft.rfft(np.c_[waves, padding]).T

    times = window_times(target.window, grid)
    to_window = interpolate(np.eye(grid.size), grid, times) - old.baseline[:, None]
    mean_covariance = error_covariance(subspace_of(old.at_targets).mean_error[index], to_window)
    peak_readout = readout(
        detector,
        spectra=spectra,
        baseline=old.baseline,
        own_change=np.zeros(grid.size),
        members=members,
        errors=shared_errors(mean_covariance, old.effects_at_targets, index, to_window),
        latency=detector.centre,
        amplitude=float(np.interp(detector.centre, times_of(grid), members @ waves)),
    )
    n_columns = effects.waves.shape[1] if effects else 0
    no_trials = np.zeros((0, len(variances)))
    return Record(
        "sources",
        spectra=spectra[..., None],
        clocks=np.zeros(len(sources), int),
        information=source_information(spectra[..., None], np.ones(1), subspace.noise, fft_grid),
        overdispersion=np.ones(len(sources)),
        whitener=np.ones((1, 1)),
        colourer=np.ones((1, 1)),
        efficiency=1.0,
        noise=subspace.noise,
        n_fft=fft_grid.size,
        prior=prior,
        sites=dict.fromkeys(["precision", "shift", "excess_variance"], no_trials),
        unexplained=prior,
        loadings=np.zeros((n_columns, len(sources))),
        parameter_effects=np.zeros((n_columns, len(variances))),
        extension=kinds_extension(sources, variances),
        remainder=remainder,
        effects=effects,
        readouts={index: peak_readout},
        filters={},
        convergence=[],
        log_evidence=[],
    )
