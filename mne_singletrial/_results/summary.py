"""What a fit's values can support."""

from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Finding, Moments
from .._core.statistics.spread import true_spread
from .._messages import warn
from .columns import usable
from .record import Results

RELIABLE = 0.5  # true variance explained, below which single values mostly reflect noise
NO_RESPONSE = "no response above the noise: the data cannot support single-trial latencies"
UNSUPPORTED = "the data cannot support single-trial latencies"
STEADY = 1 / 20  # windows: a spread that is shown to be smaller is a fifth of the peak's own SD
COLUMNS = [
    "channel",
    "unit",
    "n_trials",
    "n_ok",
    "snr",
    "latency",
    "latency_spread",
    "latency_reliability",
    "amplitude",
    "amplitude_spread",
    "amplitude_reliability",
    "verdict",
    "latency_spread_low",
    "latency_spread_high",
    "amplitude_spread_low",
    "amplitude_spread_high",
    "latency_reliability_low",
    "latency_reliability_high",
    "amplitude_reliability_low",
    "amplitude_reliability_high",
]


def short(value: float) -> str:
    """Round to three digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


class Summary(pd.DataFrame):
    """A DataFrame that prints as a report. Whatever is made from it is a plain one."""

    def _in_words(self) -> pd.DataFrame:
        def describe(row: Any, key: str, factor: float, unit: str) -> str:
            if np.isnan(row[key]):
                return "-"
            value = short(factor * row[key])
            spread = short(factor * row[f"{key}_spread"])
            low = short(factor * row[f"{key}_spread_low"])
            high = short(factor * row[f"{key}_spread_high"])
            reliability = (row[f"{key}_reliability{end}"] for end in ("", "_low", "_high"))
            return (
                f"{value} {unit}, spread {spread} {unit} ({low} to {high}), "
                + "reliability {:.2f} ({:.2f} to {:.2f})".format(*reliability)
            )

        rows = [
            {
                "trials": "{n_ok} ok of {n_trials} at {channel}, SNR {snr:.1f}".format(**row),
                "latency": describe(row, "latency", 1e3, "ms"),
                "amplitude": describe(row, "amplitude", 1, row["unit"]),
                "verdict": row["verdict"],
            }
            for _, row in self.iterrows()
        ]
        words = pd.DataFrame(rows, self.index)
        if "design" in self.attrs:
            words["design"] = (
                "spreads, reliabilities and the verdict are about what "
                f"{self.attrs['design']!r} leaves unexplained"
            )
        return words

    def __repr__(self) -> str:
        if list(self) != COLUMNS:
            return super().__repr__()
        blocks = []
        for label, row in self._in_words().iterrows():
            title = ", ".join(map(str, label if isinstance(label, tuple) else [label]))
            blocks.append("\n".join([title, *(f"  {key:10} {text}" for key, text in row.items())]))
        return "\n".join(blocks)

    def _repr_html_(self) -> str:
        return (self._in_words() if list(self) == COLUMNS else self).to_html()


def with_design(summary: Summary, design: object) -> Summary:
    """Note the option ``design``, if it is set, so that the report says what its spreads mean."""
    if design is not None:
        summary.attrs["design"] = design
    return summary


def stacked(summaries: Mapping[Any, pd.DataFrame], name: Any) -> Summary:
    """Put summaries under their labels, which may be tuples or of mixed types."""
    table = pd.concat(summaries.values())
    labels = pd.Series([label for label, x in summaries.items() for _ in x.index], name=name)
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    return Summary(table.set_axis(pd.MultiIndex.from_arrays([labels, *levels])))


def measure_columns(
    key: str, values: Array, posterior: Moments, used: Array, order: Array | None, factor: float
) -> dict[str, float]:
    """Return the summary's columns of the measure ``key``; none with fewer than two trials.

    ``values`` (n_trials,) are those of the metadata, and ``factor`` takes the ``posterior`` to
    their unit. For ``used`` and ``order``, see `true_spread`.
    """
    used = used & np.isfinite(values)
    if used.sum() < 2:
        return {}
    values = values[used]
    means = posterior.mean[used]
    sd = true_spread(posterior, used, order).sd
    reliability = np.array(true_spread(posterior, used).reliability)
    if order is not None and sd.low > 0:  # neighbours share what they know
        explained = means.var() * (np.array(sd) / sd.estimate) ** 2
        pooled = explained / (explained + posterior.variance[used].mean())
        reliability = np.maximum(reliability, pooled)
    # The table's values explain less than the posterior means do, as far as they differ from them.
    (value_variance, covariance), (_, mean_variance) = np.cov(values, means)
    squared_correlation = max(covariance, 0) ** 2 / max(value_variance * mean_variance, 1e-300)
    estimate, low, high = reliability * squared_correlation
    return {
        key: values.mean(),
        f"{key}_spread": factor * sd.estimate,
        f"{key}_spread_low": factor * sd.low,
        f"{key}_spread_high": factor * sd.high,
        f"{key}_reliability": estimate,
        f"{key}_reliability_low": low,
        f"{key}_reliability_high": high,
    }


class Diagnosis(Enum):
    """What a fit says of a component's single-trial latencies. The values are its words."""

    ABSENT = NO_RESPONSE
    PEAK_AT_EDGE = "the peak is at the edge of the window: move or widen it"
    ONSET_AT_EDGE = "the onset is at the edge of the window: move or widen it"
    SUPPORTED = "the data supports single-trial latencies"
    BORDERLINE = "borderline: the data may support single-trial latencies, but does not show it"
    NO_PEAK = f"a response, but it has no peak in its window: {UNSUPPORTED}"
    RIVALS = f"a response, but its window holds rival peaks: {UNSUPPORTED}"
    STEADY = f"a response, but its latency is too steady: {UNSUPPORTED}"
    WEAK = f"a response, but too weak: {UNSUPPORTED}"

    @property
    def allows_amplitudes(self) -> bool:
        """Whether it finds a response in the window, and rules out only its latencies."""
        return self in (Diagnosis.NO_PEAK, Diagnosis.RIVALS, Diagnosis.STEADY, Diagnosis.WEAK)


def diagnose(row: dict[str, Any], finding: Finding, edge_share: float) -> Diagnosis:
    """Tell whether there is a response, and whether its single-trial latencies hold.

    ``row`` holds the numbers of the summary, and ``edge_share`` is the share of trials with that
    flag.
    """
    if np.isnan(row["amplitude"]):
        return Diagnosis.ABSENT
    target = finding.target
    if edge_share > 0.5:
        peak_is_cut = target.amplitude == "peak" and lacks_peak(finding)
        is_onset = target.latency == "onset" and not peak_is_cut
        return Diagnosis.ONSET_AT_EDGE if is_onset else Diagnosis.PEAK_AT_EDGE
    if target.latency == "peak" and target.amplitude == "mean" and lacks_peak(finding):
        return Diagnosis.NO_PEAK

    # Where the error that all trials share rivals their spread, there is no one peak to follow.
    is_clear = np.mean(finding.latency.shared) < RELIABLE * row["latency_spread"] ** 2
    # A jump between two peaks does not count as the moving of one.
    followed = 1 - finding.switching
    if is_clear and followed * row["latency_reliability_low"] >= RELIABLE:
        return Diagnosis.SUPPORTED
    varies = row["latency_spread_low"] > 0
    if is_clear and varies and followed * row["latency_reliability_high"] >= RELIABLE:
        return Diagnosis.BORDERLINE
    explained = row["latency_reliability"]
    if finding.switching * explained > 1 - explained:  # the jumps cost more than the noise does
        return Diagnosis.RIVALS
    is_seen = row["snr"] > 1  # in a single trial
    is_steady = is_seen and row["latency_spread_high"] < STEADY * np.ptp(target.window)
    return Diagnosis.STEADY if is_steady else Diagnosis.WEAK


def in_words(row: dict[str, Any]) -> str:
    """Return the verdict of a ``row`` that holds its `Diagnosis`."""
    diagnosis = row["verdict"]
    only_amplitudes = diagnosis.allows_amplitudes and is_supported(row, "amplitude")
    return f"{diagnosis.value}, only amplitudes" if only_amplitudes else diagnosis.value


def is_supported(row: dict[str, Any], key: str) -> bool:
    """Tell whether a measure is shown to vary, and its single-trial values follow that."""
    return bool(row[f"{key}_spread_low"] > 0 and row[f"{key}_reliability"] >= RELIABLE)


def lacks_peak(finding: Finding) -> bool:
    """Tell whether most estimated trials are highest at an end of the component's window."""
    waveforms = finding.waveforms
    highest = (finding.target.sign * waveforms).argmax(axis=1)
    return bool(np.isin(highest, [0, waveforms.shape[1] - 1]).mean() > 0.5)


def summarise(results: Results, name: str) -> dict[str, Any]:
    """Return one component's row of the summary, with a `Diagnosis` as its verdict."""
    quality = results.column(name, "quality")
    used = usable(results.table, name)
    row = dict.fromkeys(COLUMNS, np.nan) | {
        "channel": results.column(name, "channel")[0],
        "unit": results.column(name, "unit")[0],
        "n_trials": used.sum(),
        "n_ok": (quality == "ok").sum(),
    }
    finding = results.findings.get(name)
    if finding is None:
        return row | {"verdict": Diagnosis.ABSENT}
    row["snr"] = finding.snr
    if finding.is_present:
        used = used & (finding.labels > 0)  # a contrast is present in its first condition
        order = finding.order if len(finding.order) else None
        for key, scale in ("latency", 1.0), ("amplitude", finding.factor):
            values = results.column(name, key)
            row |= measure_columns(key, values, finding.posterior(key), used, order, scale)
    return row | {"verdict": diagnose(row, finding, (quality == "edge").mean())}


def summary_table(results: Results) -> Summary:
    """Describe each component of a fit in a row."""
    rows = {component.name: summarise(results, component.name) for component in results.components}
    for row in rows.values():
        row["verdict"] = in_words(row)
    return Summary(pd.DataFrame.from_dict(rows, orient="index").rename_axis("component"))


def report_rival_peaks(fits: list[Results]) -> None:
    """Warn, once for all ``fits``, of each component whose latencies jump between peaks."""
    for component in fits[0].components:
        diagnoses = [summarise(results, component.name)["verdict"] for results in fits]
        count = diagnoses.count(Diagnosis.RIVALS)
        if count:
            where = f" in {count} of {len(fits)} fits" if len(fits) > 1 else ""
            warn(
                f"The window of {component.name} holds rival peaks{where}, so its latencies jump "
                "between them. Narrow the window, or use latency='area', or `lock` if one of them "
                "follows another event. See summary()."
            )
