"""Which mean response each event has: that of its type, or the one that the design gives."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._core import Array
from .._io.design import Design
from .._io.recording import Recording
from .timeline import Timeline

ROUNDING = 1e-9  # of weights, whose sum is 1


@dataclass(frozen=True)
class Coding:
    """The weights of a few basic responses in each event's mean response. They add up to 1.

    Without a design, the basic responses are those of the event types. With one, they are the
    responses at some extreme values of its predictors, and those of the types that it leaves out.
    """

    codes: Array  # (n_types,)
    names: list[str]  # of the types, as in `event_id`; a type without a name has its code
    type_weights: Array  # (n_types, n_responses)
    design: Design | None
    design_weights: Array  # (1 + n_columns, n_responses), from a constant and the design's columns

    @classmethod
    def fit(
        cls, recording: Recording, timeline: Timeline, reaching: Array, design: Design | None
    ) -> "Coding":
        """Code the types of the events whose indices are ``reaching``."""
        codes = np.unique(timeline.codes[reaching])
        names = {code: name for name, code in recording.event_id.items()}
        rows = design_rows(design, recording)
        known = np.isfinite(rows).all(axis=1) & (design is not None)

        # Pivoting finds rows that span the others. Those of a factor's levels then need one each.
        to_weights = np.zeros((rows.shape[1], 0))
        if known.any():
            pivots = linalg.qr(rows[known].T, mode="r", pivoting=True)[1]
            to_weights = np.linalg.pinv(rows[known][pivots[: rows.shape[1]]])
        members = known & (recording.events[:, 2] == codes[:, None])
        mean_rows = members @ np.nan_to_num(rows) / np.maximum(members.sum(axis=1), 1)[:, None]
        left_out = np.eye(len(codes))[:, ~members.any(axis=1)]
        return cls(
            codes=codes,
            names=[names.get(code, str(code)) for code in codes],
            type_weights=np.c_[mean_rows @ to_weights, left_out],
            design=design if known.any() else None,
            design_weights=np.pad(to_weights, ((0, 0), (0, left_out.shape[1]))),
        )

    def weights(self, recording: Recording, timeline: Timeline) -> Array:
        """Return the weights (n_events, n_responses), which are all 0 for an unknown type.

        A type is known by its name if it has one, since other Epochs may number theirs differently.
        """
        types = {code: index for index, code in enumerate(self.codes.tolist())}
        for name, code in recording.event_id.items():
            if name in self.names:
                types[code] = self.names.index(name)
        with_unknown = np.pad(self.type_weights, ((0, 1), (0, 0)))
        weights = with_unknown[[types.get(code, -1) for code in timeline.codes.tolist()]]
        if self.design is not None:
            rows = design_rows(self.design, recording)
            known = np.isfinite(rows).all(axis=1)
            weights[timeline.own[known]] = rows[known] @ self.design_weights
        whole = weights.round()
        return np.where(abs(weights - whole) < ROUNDING, whole, weights)


def design_rows(design: Design | None, recording: Recording) -> Array:
    """Return a constant and the design's columns (n_trials, 1 + n_columns); NaN where unknown."""
    constant = np.ones((len(recording), 1))
    return constant if design is None else np.c_[constant, design.matrix(recording.table)]
