"""What a fit's values can support."""

from collections.abc import Mapping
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
RIVALS = "its window holds rival peaks"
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
            return (
                f"{value} {unit}, spread {spread} {unit} ({low} to {high}), "
                f"reliability {row[f'{key}_reliability']:.2f}"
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
    reliability = true_spread(posterior, used).reliability
    if order is not None and sd.low > 0:  # neighbours share what they know
        total_variance = means.var() + posterior.variance[used].mean()
        reliability = max(reliability, means.var() / total_variance)
    # The table's values explain less than the posterior means do, as far as they differ from them.
    (value_variance, covariance), (_, mean_variance) = np.cov(values, means)
    squared_correlation = max(covariance, 0) ** 2 / max(value_variance * mean_variance, 1e-300)
    return {
        key: values.mean(),
        f"{key}_spread": factor * sd.estimate,
        f"{key}_spread_low": factor * sd.low,
        f"{key}_spread_high": factor * sd.high,
        f"{key}_reliability": reliability * squared_correlation,
    }


def verdict(row: dict[str, Any], finding: Finding, edge_share: float) -> str:
    """Say in words whether there is a response, and which of its single-trial values hold.

    ``row`` holds the numbers of the summary, and ``edge_share`` is the share of trials with that
    flag.
    """
    target = finding.target
    if np.isnan(row["amplitude"]):
        return NO_RESPONSE
    if edge_share > 0.5:
        peak_is_cut = target.amplitude == "peak" and lacks_peak(finding)
        what = "onset" if target.latency == "onset" and not peak_is_cut else "peak"
        return f"the {what} is at the edge of the window: move or widen it"

    explained = row["latency_reliability"]
    # Where the error that all trials share rivals their spread, there is no one peak to follow.
    is_clear = np.mean(finding.latency.shared) < RELIABLE * row["latency_spread"] ** 2
    # A jump between two peaks does not count as the moving of one.
    is_followed = (1 - finding.switching) * explained >= RELIABLE
    if target.latency == "peak" and target.amplitude == "mean" and lacks_peak(finding):
        cause = "it has no peak in its window"
    elif is_supported(row, "latency") and is_clear and is_followed:
        return "the data supports single-trial latencies"
    elif finding.switching * explained > 1 - explained:  # the jumps cost more than the noise does
        cause = RIVALS
    else:
        cause = "too weak or too steady"
    text = f"a response, but {cause}: the data cannot support single-trial latencies"
    return f"{text}, only amplitudes" if is_supported(row, "amplitude") else text


def is_supported(row: dict[str, Any], key: str) -> bool:
    """Tell whether a measure is shown to vary, and its single-trial values follow that."""
    return bool(row[f"{key}_spread_low"] > 0 and row[f"{key}_reliability"] >= RELIABLE)


def lacks_peak(finding: Finding) -> bool:
    """Tell whether most estimated trials are highest at an end of the component's window."""
    waveforms = finding.waveforms
    highest = (finding.target.sign * waveforms).argmax(axis=1)
    return bool(np.isin(highest, [0, waveforms.shape[1] - 1]).mean() > 0.5)


def summarise(results: Results, name: str) -> dict[str, Any]:
    """Return one component's row of the summary."""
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
        return row | {"verdict": NO_RESPONSE}
    row["snr"] = finding.snr
    if finding.is_present:
        used = used & (finding.labels > 0)  # a contrast is present in its first condition
        order = finding.order if len(finding.order) else None
        for key, scale in ("latency", 1.0), ("amplitude", finding.factor):
            values = results.column(name, key)
            row |= measure_columns(key, values, finding.posterior(key), used, order, scale)
    return row | {"verdict": verdict(row, finding, (quality == "edge").mean())}


def summary_table(results: Results) -> Summary:
    """Describe each component of a fit in a row."""
    rows = {component.name: summarise(results, component.name) for component in results.components}
    return Summary(pd.DataFrame.from_dict(rows, orient="index").rename_axis("component"))


def report_rival_peaks(fits: list[Results]) -> None:
    """Warn, once for all ``fits``, of each component whose latencies jump between peaks."""
    for component in fits[0].components:
        count = sum(RIVALS in summarise(results, component.name)["verdict"] for results in fits)
        if count:
            where = f" in {count} of {len(fits)} fits" if len(fits) > 1 else ""
            warn(
                f"The window of {component.name} holds rival peaks{where}, so its latencies jump "
                "between them. Narrow the window, or use latency='area', or `lock` if one of them "
                "follows another event. See summary()."
            )
