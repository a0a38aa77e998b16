"""Each trial's delays and gains, under one Gaussian prior for all sources.

Expectation propagation: one source's delay is integrated on a grid, and its gain exactly,
given what the prior and the other sources say of them. Parameters are ordered as
``(delay_0, gain_0, delay_1, gain_1, ...)``.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..response.shifts import Likelihood
from .sources import Places
from .spectra import Circle

NODES = np.linspace(-1, 1, 41)
FLANK = 2.5  # radians from the centre, at a source's mean frequency
REACH = 5  # of the grid around a trial's current delay, in SDs of the prior

# What is expected of a response before its trials are seen, and the trials that this counts for.
PRIOR_TRIALS, SD_TRIALS = 10, 2
SPREAD = 0.3  # the SD of the gains; that of the delays is half a source's width
WARP = 6  # sources move together over this many of their widths
OWN_DELAY, OWN_GAIN = 0.002, 0.2  # the least shares of their variance that are a source's own
LOOSE = 0.5  # the correlation that is left between the sources of two named components


@dataclass(frozen=True)
class Prior:
    """The distribution of delays (s) and gains over trials."""

    mean: Array  # (2 * n_sources,)
    covariance: Array
    misfit: Array  # (n_sources,), the noise's variance next to each, relative to its model

    @classmethod
    def typical(cls, places: Places, named: Array) -> "Prior":
        """Expect a smooth warp of time, which the ``named`` sources follow more loosely."""
        centres, widths, clocks = places.centres, places.widths, places.clocks
        # A squared-exponential kernel whose length is a multiple of each source's width (Gibbs).
        lengths = widths**2 + widths[:, None] ** 2
        together = np.exp(-0.5 * ((centres - centres[:, None]) / WARP) ** 2 / lengths)
        together *= np.sqrt(2 * widths * widths[:, None] / lengths) * (clocks == clocks[:, None])
        if len(named):
            group = together[np.sort(named)].argmax(axis=0)
            together *= np.where(group == group[:, None], 1, LOOSE)
        values, vectors = np.linalg.eigh(together)
        covariance = np.zeros(2 * (2 * len(widths),))
        for first, (sd, own) in enumerate([(widths[:, None] / 2, OWN_DELAY), (SPREAD, OWN_GAIN)]):
            root = sd * vectors * np.sqrt(np.maximum(values, own))
            covariance[first::2, first::2] = root @ root.T
        return cls(np.tile([0.0, 1.0], len(widths)), covariance, np.ones(len(widths)))

    @property
    def jitter(self) -> Array:
        """The SDs of the delays."""
        return np.sqrt(np.diag(self.covariance)[::2])

    def update(self, means: Array, covariances: Array, misfit: Array, typical: "Prior") -> "Prior":
        """Step toward the most probable prior, from the trials' posterior moments.

        In units of the present prior, the scatter that is seen and that which it expects are equal
        at the optimum, and their ratio is a far longer step than that of EM.
        """
        root, centre = np.linalg.cholesky(self.covariance), means.mean(axis=0)
        white, errors, eye = np.linalg.inv(root), means - centre, np.eye(len(centre))
        # The typical correlations count for more trials than the typical SDs.
        ratio = np.diag(self.covariance) / np.diag(typical.covariance)
        sd = np.sqrt(ratio + (1 - ratio) * SD_TRIALS / PRIOR_TRIALS)
        seen = (
            white
            @ (errors.T @ errors + PRIOR_TRIALS * sd * typical.covariance * sd[:, None])
            @ white.T
        )
        expected = (len(means) + PRIOR_TRIALS) * eye - white @ covariances.sum(axis=0) @ white.T
        # Equal parts added to both keep the fixed point and damp the step.
        values, vectors = np.linalg.eigh(expected)
        damping = 0.03 * len(means) + 1 + np.maximum(-2 * values, 0)
        step = root @ (vectors / np.sqrt(values + damping) @ vectors.T)
        centre[1::2] = 1  # the sources carry the scale
        return Prior(
            centre, step @ (seen + vectors * damping @ vectors.T) @ step.T, np.maximum(misfit, 1)
        )


@dataclass(frozen=True)
class Scores:
    """The likelihood of courses ``c``: ``weights * Re(c' match - c' overlap c / 2)``."""

    circle: Circle
    match: Array  # (n_freqs, n_sources, n_trials)
    overlap: Array  # (n_freqs, n_sources, n_sources)
    weights: Array  # (n_trials,), each trial's noise precision
    clocks: Array  # like match: the delay to each source's event, or 0 if there was none

    def alone(self, index: int, courses: Array) -> tuple[Array, Array]:
        """Give one source's match less the others', on its own clock, and its energy."""
        others = self.overlap[:, [index]] * (np.arange(courses.shape[1]) != index)
        match = self.match[:, index] - (others @ courses)[:, 0]
        energy = self.overlap[:, index, index].real.sum() * abs(self.clocks[0, index])
        return self.weights * match * self.clocks[:, index].conj(), self.weights * energy

    def likelihood(self, members: Array, courses: Array, prior: Prior, jitter: float) -> Likelihood:
        """Score the masked sources as one, at delays of up to three times ``jitter``."""
        typical = (members * self.circle.delay(prior.mean[::2])).conj()[:, None]
        match = (typical @ (self.match - self.overlap @ (courses * ~members[:, None])))[:, 0]
        clock = self.clocks[:, members.argmax()]
        energy = (typical @ self.overlap @ typical.conj().swapaxes(1, 2)).real.sum() * abs(clock[0])
        score = ((match * clock.conj()).T @ self.circle.delay(-3 * jitter * NODES)).real
        weights = self.weights[:, None]
        return Likelihood(3 * jitter * NODES, weights * score, weights * energy[:, None])

    def other_shapes(self, index: int) -> Array:
        """Give two filters (2, n_freqs) for a source's flanks, each with unit noise.

        They are blind to its gain and its delay. So they show how much more than the noise
        disturbs those two: the errors of the model, and the trials' own shapes.
        """
        omega, power = self.circle.omega[:, 0], self.overlap[:, index, index].real + 1e-300
        phase = FLANK * omega * np.sqrt(power.sum() / (power @ omega**2))
        waves, blind = np.array([np.cos(phase), np.sin(phase)]), np.array([omega**0, omega])
        waves -= blind * (blind * waves @ power / (blind**2 @ power))[:, None]
        return waves / np.sqrt(waves**2 @ power + 1e-300)[:, None] * [[1], [1j]]

    def information(self, courses: Array) -> Array:
        """Give the Fisher information of a typical trial of unit weight with such ``courses``."""
        changes = np.c_[-1j * self.circle.omega, np.ones(len(courses))]
        cross = self.overlap * (courses.conj() @ courses.swapaxes(1, 2)) / courses.shape[2]
        information = np.einsum("fa,fkl,fb->kalb", changes.conj(), cross, changes).real
        return information.reshape(2 * (2 * cross.shape[1],))


@dataclass(frozen=True)
class Beliefs:
    """What each trial's data says of its parameters, as one Gaussian factor for each."""

    precision: Array  # (n_trials, 2 * n_sources)
    pull: Array  # like precision: its product with the factor's mean
    excess: Array  # like precision: variance that a factor cannot hold, as of several modes
    courses: Array  # (n_freqs, n_sources, n_trials), expected gain times delay factor
    power: Array  # (n_sources, n_trials), expected squared gain

    @classmethod
    def before_data(cls, prior: Prior, circle: Circle, clocks: Array) -> "Beliefs":
        """Give every trial the prior."""
        blur = circle.delay(prior.mean[::2]) * np.exp(-0.5 * (circle.omega * prior.jitter) ** 2)
        none = np.zeros((clocks.shape[2], len(prior.mean)))
        power = (1 + np.diag(prior.covariance)[1::2, None]) * abs(clocks[0])
        return cls(none, none, none, blur[..., None] * clocks, power)

    def joint(self, prior: Prior) -> tuple[Array, Array]:
        """Combine the factors with the prior, into each trial's mean and covariance."""
        inverse = np.linalg.inv(prior.covariance)
        covariance = np.linalg.inv(inverse + self.precision[..., None] * np.eye(len(inverse)))
        return np.vecdot(covariance, (inverse @ prior.mean + self.pull)[:, None]), covariance

    def covariance(self, prior: Prior, information: Array) -> Array:
        """Give the full posterior covariances, in which overlapping sources can trade places."""
        scale = np.sqrt(self.precision / (np.diag(information) + 1e-300))
        precision = scale[..., None] * information * scale[:, None]
        covariance = np.linalg.inv(np.linalg.inv(prior.covariance) + precision)
        follow = covariance / np.diagonal(covariance, 0, 1, 2)[:, None]
        return covariance + follow * self.excess[:, None] @ follow.swapaxes(1, 2)

    def recall(self, fitted: "Beliefs", seen: Array) -> "Beliefs":
        """Take over the beliefs about the ``fitted`` trials at ``seen``, where that is not -1."""
        return Beliefs(
            np.where(seen[:, None] < 0, self.precision, fitted.precision[seen]),
            np.where(seen[:, None] < 0, self.pull, fitted.pull[seen]),
            np.where(seen[:, None] < 0, self.excess, fitted.excess[seen]),
            np.where(seen < 0, self.courses, fitted.courses[..., seen]),
            np.where(seen < 0, self.power, fitted.power[..., seen]),
        )

    def rescaled(self, gains: Array) -> "Beliefs":
        """Count each source's gain in units of ``gains``."""
        unit = np.c_[np.ones(len(gains)), gains].ravel()
        return Beliefs(
            self.precision * unit**2,
            self.pull * unit,
            self.excess / unit**2,
            self.courses / gains[:, None],
            self.power / gains[:, None] ** 2,
        )

    def toward(self, other: "Beliefs", share: float) -> "Beliefs":
        """Go a ``share`` of the way to other beliefs."""
        return Beliefs(
            **{key: x + share * (getattr(other, key) - x) for key, x in vars(self).items()}
        )

    @property
    def doubt(self) -> Array:
        """The SD of the courses."""
        return np.sqrt(np.maximum(self.power - abs(self.courses) ** 2, 0))

    def moments(self, weights: Array, covariance: Array, omega: Array) -> Array:
        """Sum the expected products of courses over trials, (n_freqs, n_sources, n_sources).

        Sources are in doubt together as in the trials' mean posterior ``covariance``.
        """
        seen = (self.courses.conj() * weights) @ self.courses.swapaxes(1, 2)
        size = np.sqrt(np.diagonal(seen, 0, 1, 2).real) + 1e-150
        doubt = np.sqrt(np.maximum(self.power @ weights - size**2, 0)) / size
        delays, gains = omega[..., None] ** 2 * covariance[::2, ::2], covariance[1::2, 1::2]
        own = np.diagonal(delays, 0, 1, 2)
        both = (own[..., None] + own[:, None]) / 2
        shared = np.exp(delays - both) * (1 + gains) - np.exp(-both)
        doubt /= np.sqrt(np.diagonal(shared, 0, 1, 2)) + 1e-150
        return seen * (1 + doubt[..., None] * shared * doubt[:, None])


def inverse(blocks: Array) -> Array:
    """Invert symmetric 2 x 2 matrices."""
    (a, b), (_, d) = np.moveaxis(blocks, 0, -1)
    return np.moveaxis(np.array([[d, -b], [-b, a]]) / (a * d - b * b), -1, 0)


def integrate(
    match: Array, energy: Array, cavity: Array, pull: Array, offsets: Array, circle: Circle
) -> tuple[Array, ...]:
    """Integrate one source's likelihood over delays ``offsets``, and exactly over its gain.

    ``cavity`` and ``pull`` are the natural parameters of all else that is known of the two.
    Returns the posterior's mean, covariance, expected course, expected squared gain and the
    delays' weights.
    """
    waves, cells = circle.delay(offsets), np.gradient(offsets)
    precision = (cavity[:, 1, 1] + energy)[:, None]
    gain = (pull[:, 1:] - cavity[:, 0, 1:] * offsets + (match.T @ waves.conj()).real) / precision
    log_weight = (pull[:, :1] - cavity[:, 0, :1] * offsets / 2) * offsets + gain**2 * precision / 2
    weights = cells * np.exp(np.maximum(log_weight - log_weight.max(axis=1, keepdims=True), -200))
    weights /= weights.sum(axis=1, keepdims=True)
    gains = weights * gain
    delay, mean = weights @ offsets, gains.sum(axis=1)
    late, more = offsets - delay[:, None], gain - mean[:, None]
    jitter, across = np.vecdot(weights, late**2 + cells**2 / 12), np.vecdot(weights, late * more)
    spread = np.vecdot(weights, more**2) + 1 / precision[:, 0]
    covariance = np.moveaxis(np.array([[jitter, across], [across, spread]]), -1, 0)
    return np.c_[delay, mean], covariance, waves @ gains.T, mean**2 + spread, weights


def sweep(beliefs: Beliefs, prior: Prior, scores: Scores) -> tuple[Beliefs, Array, Array]:
    """Update each source's factor in turn; also give the posterior means and the misfits."""
    circle, (means, covariances) = scores.circle, beliefs.joint(prior)
    new = replace(beliefs, **{name: x.copy() for name, x in vars(beliefs).items()})
    sharpness = (circle.omega**2 * np.diagonal(scores.overlap, 0, 1, 2).real).sum(axis=0)
    misfit = np.ones(len(sharpness))
    for index, jitter in enumerate(prior.jitter):
        own = slice(2 * index, 2 * index + 2)
        # Parameters count from the trial's current delay, where the grid is finest.
        origin, marginal = means[:, own] * [1, 0], inverse(covariances[:, own, own])
        cavity = marginal - new.precision[:, own, None] * np.eye(2)
        pull = np.vecdot(marginal, means[:, None, own]) - new.pull[:, own]
        pull -= np.vecdot(cavity, origin[:, None])
        reach = min(REACH * jitter, circle.size * circle.grid.step / 2)
        core = min(reach, len(NODES) / 4 / np.sqrt(sharpness[index] + 1e-300))
        offsets, moved = core * NODES + (reach - core) * NODES**3, circle.delay(origin[:, 0])
        match, energy = scores.alone(index, new.courses)
        match, trust = match * moved.conj(), 1 / prior.misfit[index]
        mean, covariance, course, power, weights = integrate(
            trust * match, trust * energy, cavity, pull, offsets, circle
        )
        others = (match.T @ (scores.other_shapes(index)[..., None] * circle.delay(-offsets))).real
        misfit[index] = np.vecdot(others**2, weights).sum() / (
            2 * scores.weights @ (energy > 0) + 1e-300
        )
        new.courses[:, index] = course * moved * scores.clocks[:, index]
        new.power[index] = power * abs(scores.clocks[0, index])

        # The factor that gives the joint this mean, and as much of this variance as it can.
        precision = np.maximum(np.diagonal(inverse(covariance) - cavity, 0, 1, 2), 0)
        total = cavity + precision[..., None] * np.eye(2)
        held = inverse(total)
        new.precision[:, own] = precision
        new.pull[:, own] = np.vecdot(total, mean[:, None]) - pull + precision * origin
        new.excess[:, own] = np.maximum(np.diagonal(covariance - held, 0, 1, 2), 0)
        follow = covariances[..., own] @ marginal
        means += np.vecdot(follow, (mean + origin - means[:, own])[:, None])
        covariances += follow @ (held - covariances[:, own, own]) @ follow.swapaxes(1, 2)
    return new, means, misfit
