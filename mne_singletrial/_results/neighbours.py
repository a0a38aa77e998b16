"""What neighbouring responses do to the measures: errors with ``overlap``, a warning without."""

from dataclasses import replace

import numpy as np

from .._checks import listing
from .._core import Array
from .._core.bases import Grid, advance
from .._core.noise.background import mix
from .._core.overlap.layout import Layout
from .._core.overlap.means import Responses, fit_means
from .._core.overlap.sensitivity import Filters, measure_filters
from .._core.problem import Finding, Trials
from .._io.channels import indices
from .._io.recording import Neighbours, Recording
from .._messages import warn
from .._planning.overlap import Overlap
from .._planning.plan import Plan
from .._planning.timeline import Timeline, Witness, own_timeline

# The check without the option runs in every fit, so it looks at a part of a long recording.
N_WITNESSES = 40  # trials, which show whether the events are real
N_CHECKED = 400  # trials, which show what the neighbours do
MAX_SAMPLES = 160  # to which longer trials are resampled
MAX_COEFFICIENTS = 640  # above which all event types get one response
SURE = 2.0  # SEs, by which the neighbours' effect must stand out of its own error
SURE_BASELINE = 3.0  # the same for a baseline, whose slow noise has few degrees of freedom


def filters_of(
    plan: Plan, name: str, trials: Trials, estimates: Array, reading: Grid, baseline: Array
) -> Filters:
    """Return the filters that read a component's measures in trials on the grid ``reading``.

    ``estimates`` (n_channels, n_trials, n_times) are on the output's grid.
    """
    target, grid = plan.targets[name], plan.frame.grid
    traces = plan.output.grid.resample(mix(target.channel_weights, estimates), grid)
    delays = trials.delays[:, target.lock_index]
    if target.lock_index:
        traces = advance(traces, grid, delays)
    wave = averaging_weights(plan, name, trials) @ traces
    return measure_filters(wave, grid, target, reading.times, delays, baseline)


def averaging_weights(plan: Plan, name: str, trials: Trials) -> Array:
    """Return weights (n_trials,) for the clean trials' mean, or for a contrast's difference."""
    used = trials.clean
    if plan.targets[name].contrast:
        labels = trials.labels[:, list(plan.targets).index(name)]
        first, second = used & (labels > 0), used & (labels < 0)
        if first.any() and second.any():
            return first / first.sum() - second / second.sum()
    return used / used.sum()


def error_shares(
    plan: Plan, name: str, neighbours: Neighbours, trials: Trials, estimates: Array
) -> Array:
    """Return a component's `Finding.overlap_errors`, shape (2, n_trials, n_shares)."""
    filters = filters_of(plan, name, trials, estimates, plan.frame.native, plan.frame.baseline)
    at_channels = [neighbours.errors[channel] for channel in plan.channels(name)]
    shares = [
        np.mean([errors.read(neighbours.layout, own) for errors in at_channels], axis=0)
        for own in (filters.latency, filters.amplitude)
    ]
    return np.array(shares) / plan.scale(name)


def allow_for_neighbours(
    plan: Plan,
    neighbours: Neighbours,
    trials: Trials,
    estimates: Array,
    findings: dict[str, Finding],
    fitted: dict[str, Array] | None,
) -> tuple[dict[str, Finding], dict[str, Array]]:
    """Add the error of the subtracted mean responses to that of each measure.

    The part that differs at random between trials is noise to the method, which has allowed for
    it. What is added is the part that trials with the same expected response have in common. It is
    found in the fit, and returned by component with shape (2, n_groups, n_shares). Later calls pass
    it as ``fitted``, so that a trial's error does not depend on the trials that come with it.
    """
    layout = neighbours.layout
    widened, common = {}, {}
    for name, finding in findings.items():
        target = plan.targets[name]
        by_design = plan.design is not None and not target.contrast
        groups = layout.weights[layout.own] if by_design else np.ones((len(layout.own), 1))
        shares = None
        if fitted is not None:
            common[name] = fitted[name]
        else:
            shares = error_shares(plan, name, neighbours, trials, estimates)
            mean = averaging_weights(plan, name, trials)[None]
            common[name] = (np.linalg.pinv(groups) if by_design else mean) @ shares
        latency_variance, amplitude_variance = np.sum((groups @ common[name]) ** 2, axis=2)
        # A latency cannot be more in doubt than one that is anywhere in the window.
        latency_variance = np.minimum(latency_variance, np.ptp(target.window) ** 2 / 12)
        widened[name] = replace(
            finding,
            latency=replace(finding.latency, shared=finding.latency.shared + latency_variance),
            amplitude=replace(
                finding.amplitude, shared=finding.amplitude.shared + amplitude_variance
            ),
            unshrunk=replace(
                finding.unshrunk, variance=finding.unshrunk.variance + amplitude_variance
            ),
            overlap_errors=shares,
        )
    return widened, common


def describe_overlap(fits: list[Overlap | None]) -> str:
    """Return the sentences for a methods section, after a space, or none without ``overlap``."""
    fitted = [fit for fit in fits if fit is not None]
    if not fitted:
        return ""
    means = "as the design gave it" if fitted[0].coding.design else "one for each event type"
    scope = f" in {len(fitted)} of the recordings" if len(fitted) < len(fits) else ""
    n_events = sum(len(fit.seen.timeline.onsets) for fit in fitted)
    n_without_epoch = n_events - sum(len(fit.seen.timeline.own) for fit in fitted)
    text = (
        f" The responses to neighbouring events were first taken out of each trial{scope} "
        f"({n_events} events, {n_without_epoch} of them without an epoch). Their mean, {means}, "
        "came from least squares on all events at once"
    )
    if any(fit.variation for fit in fitted):
        text += ", and each event's size and delay were then estimated around it"
    if any(fit.responses.inseparable is not None for fit in fitted):
        text += "; where the intervals varied too little, the overlap common to the trials remained"
    return text + "."


def around_closest(recording: Recording, trials: Array, count: int) -> Array:
    """Keep ``count`` of the indices ``trials``, in order of time, around the two closest events."""
    in_order = trials[np.argsort(recording.events[trials, 0], kind="stable")]
    closest = np.diff(recording.events[in_order, 0]).argmin()
    first = np.clip(closest - count // 2, 0, max(len(in_order) - count, 0))
    return in_order[first : first + count]


def proven_timeline(recording: Recording, names: list[str], clean: Array) -> Timeline | None:
    """Return the trials' timeline if they share samples as their events say, and otherwise None."""
    some = around_closest(recording, np.flatnonzero(clean), N_WITNESSES)
    witness = Witness.of(recording, indices(recording.ch_names, names), some)
    timeline = own_timeline(recording, 1.0)
    if witness.confirms(timeline):
        return timeline
    if (step := witness.observed_step(timeline)) is None:
        return None
    timeline = replace(timeline, step=step)
    return timeline if witness.confirms(timeline) else None


def report_neighbours(
    plan: Plan, recording: Recording, trials: Trials, estimates: Array, findings: dict[str, Finding]
) -> None:
    """Warn if the responses to other trials move a measure by more than its error."""
    if not findings:
        return
    timeline = proven_timeline(recording, plan.channels(next(iter(findings))), trials.clean)
    if timeline is None:
        return

    # The mean responses, at the components' channels alone and on a coarse grid.
    frame = plan.frame
    grid = frame.grid.resized(min(frame.grid.size, MAX_SAMPLES))
    checked = around_closest(recording, np.flatnonzero(trials.clean), N_CHECKED)
    rows = np.array([plan.targets[name].channel_weights for name in findings])
    traces = plan.output.grid.resample(mix(rows, trials.data)[:, checked], grid).swapaxes(0, 1)
    weights = 1.0 * (timeline.codes[:, None] == np.unique(timeline.codes))
    if weights.shape[1] * grid.size > MAX_COEFFICIENTS:
        weights = np.ones((len(weights), 1))
    onsets = timeline.onsets * frame.native.step / grid.step
    layout = Layout(onsets, weights, timeline.own[checked], grid.size, grid.size)
    regression = fit_means(layout, traces, np.ones(len(checked), bool))
    if regression.inseparable.any():
        report_busy_baseline(traces[..., grid.times <= 0], findings, checked)
        return
    errors = regression.errors(traces, list(range(len(findings))))[:, :, :-1]  # of the noise alone

    baseline = frame.native.resample(frame.baseline, grid) * frame.native.size / grid.size
    chosen = np.isin(np.arange(len(recording)), checked)
    moved = []
    for index, (name, finding) in enumerate(findings.items()):
        filters = filters_of(plan, name, trials, estimates, grid, baseline)
        average = averaging_weights(plan, name, replace(trials, clean=chosen))[checked]
        stacked = Responses(
            np.concatenate([regression.coefficients[:, [index]], errors[:, index]], 1)
        )
        for key in "latency", "amplitude":
            values = stacked.read(layout, getattr(filters, key)[checked])
            posterior = finding.posterior(key)
            if is_moved(values, average, np.median(posterior.error(posterior.mean)[checked])):
                moved.append(f"the {key} of {name}")
    if moved:
        warn(
            "The responses to neighbouring events overlap these trials, and move "
            f"{listing(moved)} by more than its error. Pass overlap=True to take them out, or "
            "overlap=events with all events of the recording."
        )


def report_busy_baseline(before: Array, findings: dict[str, Finding], checked: Array) -> None:
    """Warn if a response goes on in the samples ``before`` the event, (n_trials, n_peaks, n_times).

    At a fixed pace, that is all that shows an overlap: no regression can tell the responses apart.
    """
    if before.shape[2] < 2:
        return
    centred = before - before.mean(axis=2, keepdims=True)
    powers = np.mean(centred.mean(axis=0) ** 2, axis=1)
    noises = centred.var(axis=0, ddof=1).mean(axis=1) / len(centred)
    busy = []
    for (name, finding), power, noise in zip(findings.items(), powers, noises, strict=True):
        error = np.median(finding.amplitude.error(finding.amplitude.mean)[checked])
        if 2 * np.sqrt(power) > error and power > SURE_BASELINE**2 * noise:  # a swing is 2 SDs
            busy.append(name)
    if busy:
        warn(
            "The responses to neighbouring events overlap these trials: before the event, the "
            f"average moves by more than the error of {listing(busy)}. The intervals vary too "
            "little to tell the responses apart, so the peaks are sums of several. overlap=True "
            "takes out only what differs between the trials."
        )


def is_moved(values: Array, average: Array, error: float) -> bool:
    """Tell whether the neighbours move a measure by more than its ``error``, as an RMS over trials.

    ``values`` (n_trials, 1 + n_shares) hold their effect on each trial's measure, and then the
    shares of that effect's own error. ``average`` is from `averaging_weights`.
    """
    mean_squares = (average @ values) ** 2 + values.var(axis=0)
    shift, noise = mean_squares[0], mean_squares[1:].sum()
    return bool(shift - noise > error**2 and shift > SURE**2 * noise)
