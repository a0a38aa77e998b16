"""What the event types show of a fit that was not told them.

A trial's own label never moves its values. But a difference between event types is variation that
is known to exist, so what the estimates lose of it widens their errors, and is named in a warning.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from .._core import Array
from .._core.problem import Finding, Moments
from .._messages import warn
from .columns import usable
from .record import Results

SHOWN = 0.1  # the p value below which a difference begins to widen the errors, without a jump
CLEAR = 0.001  # the p value below which its loss is named, since a warning should seldom be false
KEPT = 0.7  # the share of a difference below which it has lost half of its variance


@dataclass(frozen=True, kw_only=True)
class Anova:
    """A one-way analysis of variance of some values by event type."""

    means: Array  # (n_trials,), that of each trial's type, less the mean of all
    noise: float  # the mean square within types
    df_between: int
    df_within: int

    @classmethod
    def of(cls, values: Array, types: Array) -> "Anova":
        """Analyse ``values`` by their ``types``. Both are of shape (n_trials,)."""
        codes, levels = pd.factorize(types)
        means = (np.bincount(codes, values) / np.bincount(codes))[codes]
        df_within = len(values) - len(levels)
        return cls(
            means=means - values.mean(),
            noise=np.sum((values - means) ** 2) / max(df_within, 1) + 1e-300,
            df_between=len(levels) - 1,
            df_within=df_within,
        )

    @property
    def p(self) -> float:
        """The chance of means that differ so much, if the types are alike."""
        if min(self.df_between, self.df_within) < 1:
            return 1.0
        ratio = self.means @ self.means / self.df_between / self.noise
        return float(stats.f.sf(ratio, self.df_between, self.df_within))

    @property
    def variance(self) -> float:
        """The true variance between types, without that of the noise, as far as it is shown."""
        excess = self.means @ self.means - self.df_between * self.noise
        return max(1 - self.p / SHOWN, 0) * float(excess) / len(self.means)


@dataclass(frozen=True)
class LostVariance:
    """The variance between event types that a component's estimates lack, in the model's units."""

    latency: float
    amplitude: float

    @classmethod
    def of(cls, finding: Finding, types: Array, clean: Array) -> "LostVariance":
        """Compare the ``clean`` trials' estimates with values that are free of shrinkage."""
        if finding.scores is not None:  # the amplitudes of a contrast are not shrunk
            return cls(0.0, 0.0)
        lost_amplitudes = finding.unshrunk.mean - finding.amplitude.mean
        lost_latencies = np.zeros(len(types))
        if linear := finding.latency.linear:
            kept = 1 - linear.variance[clean].mean() / (linear.prior + 1e-300)
            lost_latencies = linear.mean * (1 / kept - 1) if kept > 0 else lost_latencies
        return cls(
            latency=Anova.of(lost_latencies[clean], types[clean]).variance,
            amplitude=Anova.of(lost_amplitudes[clean], types[clean]).variance,
        )

    def widen(self, finding: Finding) -> Finding:
        """Add it to the errors of every trial alike."""
        latency = replace(finding.latency, lost=self.latency)
        return replace(
            finding, latency=latency, amplitude=replace(finding.amplitude, lost=self.amplitude)
        )


def with_predicted(finding: Finding, design: Array, clean: Array) -> Finding:
    """Note the part of a peak's measures that a design explains, which is no part of a spread."""
    predictors = np.nan_to_num(design)

    def fitted(values: Array) -> Array:
        centred = values[clean] - values[clean].mean()
        return predictors @ np.linalg.lstsq(predictors[clean], centred)[0]

    def explained(moments: Moments) -> Moments:
        linear = moments.linear
        if linear:  # a moving peak's delay, for one, knows nothing of the design
            linear = replace(linear, mean=linear.mean - fitted(linear.mean))
        return replace(moments, linear=linear, predicted=fitted(moments.mean))

    return replace(
        finding, latency=explained(finding.latency), amplitude=explained(finding.amplitude)
    )


def amplitude_kept(fits: Iterable[Results], name: str) -> float:
    """Return the share of a clear difference in amplitude that the estimates keep, or else 1.

    The evidence of several fits, such as the subjects of a study, is added up.
    """
    p_values, kept, whole = [], 0.0, 0.0
    for results in fits:
        used = usable(results.table, name)
        if results.event_names is None or not used.any():
            continue
        types = results.event_names[used]
        raw = Anova.of(results.column(name, "amplitude_unshrunk")[used], types)
        if raw.df_between:
            p_values.append(max(raw.p, 1e-300))
            kept += raw.means @ results.column(name, "amplitude")[used] / raw.noise
            whole += raw.means @ raw.means / raw.noise - raw.df_between
    if not p_values or stats.combine_pvalues(p_values).pvalue > CLEAR:
        return 1.0
    return kept / whole


def report_pooling(fits: list[Results], waveforms_kept: float = 1.0) -> None:
    """Warn once where estimates have lost a clear difference between the event types.

    That is a difference in a component's amplitude, or the share ``waveforms_kept`` of one
    anywhere.
    """
    if all("/" in name for name in fits[0].ch_names):
        return  # after `lateralize`, the sides differ by the head's own asymmetry
    shares = {
        f" in the amplitude of {component.name}": amplitude_kept(fits, component.name)
        for component in fits[0].components
    }
    shares[""] = waveforms_kept
    where = next((where for where, share in shares.items() if share < KEPT), None)
    if where is not None:
        warn(
            f"Pooling has shrunk a clear difference between the event types{where} to "
            f"{max(shares[where], 0):.0%} of its size. Pass design='event_id' to keep it in the "
            "estimates. `regress` and the unshrunk columns have its full size either way."
        )
