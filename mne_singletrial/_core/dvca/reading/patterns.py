"""Components that a matched filter reads: differences between conditions, and templates.

A contrast's form is cross-fitted: each fitted trial is read with the form, and from the
reference, that the other folds give. Amplitudes are not shrunk, since shrinking toward the
mean of both conditions would erase their difference.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ... import Array
from ...bases import rebase
from ...noise.background import mix
from ...problem import Linear, Moments, Peak, Target
from ...response.regression import Evidence
from ...response.shifts import Likelihood, update_sd
from ..spectra import superpose
from .forms import Form, Space, given_form, learned_form
from .inference import Inference, Reading

N_FOLDS = 11
SHIFTS = np.linspace(-0.5, 0.5, 61)  # in windows


@dataclass(frozen=True)
class Pattern:
    """A fitted contrast or template."""

    space: Space
    forms: list[Form]  # for each fold, and last for new trials
    folds: Array  # (n_fitted,)
    references: Array  # (n_forms, n_freqs, n_mixtures), where amplitudes count from
    average: Array  # (n_freqs, n_mixtures), taken off the trials before they are aligned
    centres: Array  # (n_forms,), at which each fold's channel is read for `Peak.at_channel`
    trace: Array  # (n_times,), the plain average at the channel
    coupling: Array  # (n_channels,)
    prior: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)  # for `Likelihood.belief`
    mean: float = 0.0  # of the fitted amplitudes
    p: float = 1.0

    @property
    def target(self) -> Target:
        """Where it is looked for."""
        return self.space.target

    @property
    def waveshape(self) -> Array:
        """The spectrum at the channel, with a peak of 1."""
        return self.forms[-1].wave @ self.space.row

    def fold_of(self, inference: Inference) -> Array:
        """Give the index of each trial's form."""
        return np.where(inference.seen < 0, len(self.forms) - 1, self.folds[inference.seen])

    def scan(self, inference: Inference) -> Likelihood:
        """Slide the filter of each trial's fold along it. Gains count in the form's height."""
        space, folds = self.space, self.fold_of(inference)
        data = aligned(space, inference, self.average)
        shifts = np.ptp(space.target.window) * SHIFTS
        score, energy = np.zeros((len(folds), len(shifts))), np.zeros((len(folds), 1))
        for fold in np.unique(folds):
            matched, own = self.forms[fold].matched, folds == fold
            match = matched.conj()[:, None] @ (data[..., own] - self.references[fold, ..., None])
            score[own] = (match[:, 0].T @ space.circle.delay(-shifts)).real
            energy[own] = inference.scores.weights[own, None] / space.inner(matched, matched)
        return Likelihood(shifts, energy * score, energy)

    def gains(self, likelihood: Likelihood) -> tuple[Array, Array, Array]:
        """Give the unshrunk gains, their variances, and the weights of the shifts they are read at.

        A difference wave is as wide as its jitter makes it, and is read where it lies. A
        template may be early or late for this recording, and follows each trial.
        """
        space, form, energy = self.space, self.forms[-1], likelihood.energy[:, 0] + 1e-300
        if space.target.contrast:
            weights = np.tile(np.isclose(SHIFTS, 0), (len(energy), 1)) * 1.0
        else:
            weights = likelihood.belief(*self.prior).weights
            blur = abs(weights @ space.circle.delay(likelihood.latencies).T) ** 2
            energy = energy * np.maximum(
                blur @ np.vecdot(form.matched, space.precision * form.whole).real, 0.05
            )
        return np.vecdot(weights, likelihood.score) / energy, 1 / energy, weights

    def read(self, inference: Inference) -> Reading:
        """Measure each trial."""
        space, likelihood, folds = self.space, self.scan(inference), self.fold_of(inference)
        signal, mixtures = inference.signal, inference.mixtures
        circle, target, shifts = space.circle, space.target, likelihood.latencies
        centres, heights, kept, *errors = np.array(
            [(x.centre, x.height, x.kept, *x.errors) for x in self.forms]
        )[folds].T
        belief, (centre, jitter, gain, spread) = likelihood.belief(*self.prior), self.prior
        gains, variances, weights = self.gains(likelihood)
        shift, variance = belief.moments(shifts, (shifts[1] - shifts[0]) ** 2 / 12)
        share, values = spread**2 / (spread**2 + variances), heights * gains
        amplitude = Moments(
            heights * (gain + share * (gains - gain)),
            heights**2 * share * variances,
            errors[1] * gains**2,
        )

        # The estimate is raised until its channel shows that amplitude, about the average's.
        delays = inference.trials.delays[:, target.clock]
        kernels = space.kernels(centres + weights @ shifts + np.nan_to_num(delays)) / kept[:, None]
        courses = circle.clocks(delays[:, None])[:, 0] * (circle.delay(shifts) @ weights.T)
        trace = mix(space.row, signal)
        lacking = courses * (values - self.mean - np.vecdot(kernels, trace - self.trace))
        added = np.zeros_like(signal)
        for fold in np.unique(folds):
            added[:, folds == fold] = circle.epoch(
                self.forms[fold].wave[..., None] * lacking[:, None, folds == fold]
            )
        waves = circle.epoch(self.waveshape[:, None] * courses)
        kernels = space.kernels(self.centres[folds] + weights @ shifts + np.nan_to_num(delays))
        plain = (
            np.vecdot(kernels, mix(target.row, inference.trials.data) - self.trace)
            / self.forms[-1].kept
        )
        peak = Peak(
            Moments(centres + shift, variance, errors[0], Linear(shift, variance, jitter**2)),
            amplitude,
            Moments(
                rebase(trace + mix(space.row, added), space.baseline),
                (heights**2 * variances)[:, None] * waves**2,
                0.0,
            ),
            likelihood.log_odds(centre, jitter, 0.5) if target.contrast else belief.log_evidence,
            float(np.sqrt(np.median(likelihood.energy)) * (1 if target.contrast else abs(gain))),
            self.p,
            mixtures.noise_at(target.row[None]).acov[0],
            Moments(values, heights**2 * variances, 0.0),
            Evidence.of_posterior(
                (shift - centre)[:, None],
                variance[:, None, None],
                np.array([[jitter**2]]),
                np.ones(1),
            ),
            plain + self.mean,
        )
        point = np.clip(peak.latency.mean, *target.window), values
        return Reading(
            peak, point, waves * values[:, None] / (target.row @ self.coupling + 1e-300), added
        )


def aligned(space: Space, inference: Inference, average: Array) -> Array:
    """Give the weighted trials, less an ``average``, on the target's clock.

    A template alone has no condition to be compared with, so the named cores are taken away.
    """
    data = inference.data - average[..., None]
    if not space.target.contrast:
        data -= space.precision[..., None] * superpose(inference.cores, inference.beliefs.courses)
    return data * space.circle.clocks(inference.trials.delays)[:, [space.target.clock]].conj()


def plain_difference(
    space: Space, traces: Array, delays: Array, a: Array, b: Array, centre: float
) -> tuple[float, float]:
    """Give the difference between the masked ``traces`` around ``centre``, and its SE."""
    values = np.vecdot(space.kernels(centre + np.nan_to_num(delays)), traces)
    return values[a].mean() - values[b].mean(), values[a | b].std() * np.sqrt(
        1 / a.sum() + 1 / b.sum()
    ) + 1e-12


def cross_fit(
    space: Space,
    given: Form | None,
    labels: Array,
    inference: Inference,
    data: Array,
    traces: Array,
) -> tuple[list[Form], Array, Array, Array]:
    """Give a contrast's forms, folds, references and centres. A ``given`` form serves all folds."""
    delays = inference.trials.delays[:, space.target.clock]
    # Folds follow the fingerprints, which know nothing of the labels or of the trials' order.
    folds = inference.trials.keys[:, 0].argsort().argsort() % N_FOLDS

    def learn(used: Array) -> tuple[Form, Array]:
        a, b = (np.isfinite(delays) & (labels == side) for side in (1, -1))
        a, b = (x & used if np.any(x & used) else x for x in (a, b))
        first, second = inference.scores.weights * a, inference.scores.weights * b
        difference, form = data @ (first / first.sum() - second / second.sum()), given
        if form is None:
            measure = partial(plain_difference, space, traces, delays, a, b)
            form = learned_form(
                space, difference, 1 / (1 / first.sum() + 1 / second.sum()), measure
            )
            # The mean of both conditions has no noise in common with the form, unlike that of one.
            difference = space.precision * form.whole
        return form, (data @ (a | b) - a.sum() * difference) / (a | b).sum()

    forms, references = zip(*(learn(folds != fold) for fold in range(N_FOLDS + 1)), strict=True)
    # Folds that inform each other give correlated values, which a test would overrate. So a
    # fold's channel is read at the peak of the five folds before it, none of which it informs.
    centres = [
        learn((fold - 1 - folds) % N_FOLDS < N_FOLDS // 2)[0].centre for fold in range(N_FOLDS)
    ]
    return list(forms), folds, np.array(references), np.r_[centres, forms[-1].centre]


def fit_pattern(target: Target, labels: Array, inference: Inference) -> Pattern:
    """Find a target's form, then the prior of its shifts and gains."""
    mixtures, baseline = inference.mixtures, inference.baseline
    circle, traces = inference.scores.circle, mix(target.row, inference.trials.data)
    space = Space(
        target,
        target.row @ mixtures.backward,
        circle,
        circle.precision(mixtures.rest.noise),
        baseline,
    )
    given = None if target.template is None else given_form(space, mixtures.forward)
    average, trace = inference.data.mean(axis=2) * target.contrast, traces.mean(axis=0)
    if given and not target.contrast:
        forms = [given]
        folds = np.zeros(len(labels), int)
        references = average[None]
        centres = np.array([given.centre])
    else:
        data = aligned(space, inference, average)
        forms, folds, references, centres = cross_fit(
            space, given, labels, inference, data, traces - trace
        )
    form, known = forms[-1], np.isfinite(inference.trials.delays[:, target.clock])
    coupling = mixtures.backward @ circle.at(form.wave, np.array([form.centre]))[:, 0]
    pattern = Pattern(
        space, forms, folds, references, average, centres, trace, coupling / (target.row @ coupling)
    )

    likelihood = pattern.scan(inference)
    pattern = replace(pattern, prior=fit_prior(likelihood, known, target.contrast))
    values = pattern.gains(likelihood)[0] * np.array([x.height for x in forms])[folds]
    groups = (
        [values[known & (labels == side)] for side in (1, -1)]
        if target.contrast
        else [values[known]]
    )
    effect = groups[0].mean() - (groups[1].mean() if target.contrast else 0)
    # Each pair of trials enters a cross-fitted contrast twice, which doubles its variance at most.
    variance = sum(x.var(ddof=1) / len(x) for x in groups) * (1 if given else 2)
    p = float(special.ndtr(-target.sign * effect / np.sqrt(variance + 1e-300)))
    coupling = pattern.coupling * (effect if given else form.height)
    return replace(pattern, coupling=coupling, mean=float(values[known].mean()), p=p)


def fit_prior(
    likelihood: Likelihood, known: Array, centred: bool
) -> tuple[float, float, float, float]:
    """Learn the mean and SD of the shifts, which may be ``centred`` on zero, and of the gains."""
    shifts, span = likelihood.latencies, np.ptp(likelihood.latencies)
    likelihood = Likelihood(shifts, likelihood.score[known], likelihood.energy[known])
    centre, jitter, gain, spread = 0.0, span / 5, 0.5, 1.0
    for _ in range(15):
        belief = likelihood.belief(centre, jitter, gain, spread)
        shift, shift_variance = belief.moments(shifts)
        gains, gain_variance = belief.moments(belief.gain, belief.variance)
        centre, gain = 0.0 if centred else float(shift.mean()), float(gains.mean())
        jitter = update_sd(jitter, shift - centre, shift_variance, span / 10)
        jitter = float(np.clip(jitter, shifts[1] - shifts[0], span / 3))
        spread = update_sd(spread, gains - gain, gain_variance, 0.5 * max(abs(gain), 1))
    return centre, jitter, gain, spread
