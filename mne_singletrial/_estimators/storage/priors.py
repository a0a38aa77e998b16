"""Converters of the linear priors, and of the waves that a design adds."""

from typing import Any

from ..._core.design import EffectWaves
from ..._core.gmm.adaptive import Mixture
from ..._core.kalman.adaptive import Walk
from ..._core.kalman.habituation import Habituation
from ..._core.kalman.trend import TrendRates, TrendState
from ..._core.linear.prior import Subspace
from ..._core.noise.autoregression import Noise, UnitNoise
from ..._files.schema import Record, fields_of

SUBSPACE = "mean axes variances power"
WALK = "axes filters run_length smooth position"
MIXTURE = "shares means variances"
EFFECTS = "waves kept average"


def prior_record(prior: Any) -> Record | None:
    """Convert a subspace, or the walk or the mixture on one, if there is any."""
    match prior:
        case Subspace():
            noise = prior.noise.autocovariance
            return Record("subspace", **fields_of(prior, SUBSPACE), noise=noise)
        case Walk():
            return Record(
                "walk",
                **fields_of(prior, WALK),
                scatter=prior_record(prior.scatter),
                rates=fields_of(prior.rates, "level slope"),
                state=fields_of(
                    prior.state, "level slope level_variance slope_variance covariance"
                ),
                habituation=fields_of(prior.habituation, "size variance time_constant elapsed"),
            )
        case Mixture():
            subspace = prior_record(prior.subspace)
            return Record("mixture", **fields_of(prior, MIXTURE), subspace=subspace)
    return None


def read_prior(record: Record | None) -> Any:
    """Undo `prior_record`. Only a fit needs the directions that the axes were made of."""
    match record:
        case Record(kind="subspace"):
            n_times = record.mean.shape[1]  # the made-up trials of an `Extension` have one
            noise = Noise(record.noise, n_times) if n_times > 1 else UnitNoise(record.noise, 1)
            return Subspace(**record.pick(SUBSPACE), noise=noise, directions=record.axes[:, :0])
        case Record(kind="walk"):
            return Walk(
                **record.pick(WALK),
                scatter=read_prior(record.scatter),
                rates=TrendRates(**record.rates),
                state=TrendState(**record.state),
                habituation=Habituation(**record.habituation),
            )
        case Record(kind="mixture"):
            return Mixture(read_prior(record.subspace), **record.pick(MIXTURE))
    return None


def effects_record(effects: EffectWaves | None) -> Record | None:
    """Convert the waves of a design, if there is one."""
    if effects is None:
        return None
    return Record("effects", **fields_of(effects, EFFECTS), noise=effects.noise.autocovariance)


def read_effects(record: Record | None) -> Any:
    """Undo `effects_record`."""
    if record is None:
        return None
    return EffectWaves(**record.pick(EFFECTS), noise=Noise(record.noise, record.waves.shape[2]))
