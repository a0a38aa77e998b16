"""Converters of the published variants' models."""

import numpy as np

from ..._core.dvca.published import Part, PublishedDecomposition
from ..._core.gmm.published import PublishedMixture, SampleMixture
from ..._core.kalman.published import PublishedWalk
from ..._core.problem import Model
from ..._core.subspace.published import PublishedSubspace
from ..._files.schema import Record, fields_of
from ..._planning.plan import Plan

SUBSPACE = "centre analysis basis smoothing alpha rank gcv"
WALK = "basis state_noise smoothing smooth centre noise_root state"


def published_record(model: Model | None) -> Record | None:
    """Convert the model of a published variant, if there is one."""
    match model:
        case PublishedSubspace():
            return Record("published subspace", **fields_of(model, SUBSPACE))
        case PublishedWalk():
            return Record("published walk", **fields_of(model, WALK))
        case PublishedMixture(mixtures):
            return Record(
                "published mixture",
                shares=[mixture.shares for mixture in mixtures],
                means=[mixture.means for mixture in mixtures],
                variances=[mixture.variances for mixture in mixtures],
                noise=[mixture.noise for mixture in mixtures],
            )
        case PublishedDecomposition(parts):
            return Record(
                "published decomposition",
                couplings=np.array([part.coupling for part in parts]),
                waveshapes=[part.shape for part in parts],
                amplitudes=np.array([part.amplitudes for part in parts]),
                offsets=np.array([part.offsets for part in parts]),
                limits=parts[0].limits,
                squared_errors=model.misfits,
                places=model.places,
            )
    return None


def read_published(record: Record | None, plan: Plan) -> Model | None:
    """Undo `published_record`."""
    match record:
        case Record(kind="published subspace"):
            return PublishedSubspace(**record.pick(SUBSPACE))
        case Record(kind="published walk"):
            return PublishedWalk(**record.pick(WALK))
        case Record(kind="published mixture"):
            mixtures = map(
                SampleMixture, record.shares, record.means, record.variances, record.noise
            )
            return PublishedMixture(list(mixtures))
        case Record(kind="published decomposition"):
            by_part = record.couplings, record.waveshapes, record.amplitudes, record.offsets
            return PublishedDecomposition(
                parts=[Part(*x, limits=record.limits) for x in zip(*by_part, strict=True)],
                fingerprints=plan.fingerprints,
                times=plan.output.grid.times,
                targets=list(plan.targets.values()),
                misfits=record.squared_errors,
                places=record.places,
            )
    return None
