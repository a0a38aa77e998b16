"""Reading a saved estimator or study."""

from os import PathLike
from typing import Any

from .._docs import fill_doc
from .._files.records import read_record
from .._files.schema import Record
from .dvca import DVCA
from .estimator import Estimator
from .gmm import GMMNoise
from .groups import Groups
from .kalman import FilterState, KalmanSmoother
from .storage.adaptive import read_adaptive
from .storage.fits import read_fit
from .storage.plans import read_components, read_overlap
from .storage.published import read_published
from .study.study import Study
from .subspace import SubspaceRegularization

METHODS: dict[str, type[Estimator]] = {
    method._NAME: method for method in (DVCA, GMMNoise, KalmanSmoother, SubspaceRegularization)
}


@fill_doc
def read_model(fname: str | PathLike[str]) -> Any:
    """Read a fitted estimator or a study that ``save`` wrote.

    Parameters
    ----------
    fname : path-like
        The file, from this release or an earlier one.

    Returns
    -------
    model : Estimator | Study
        It gives exactly the results of the one that was saved.

    Examples
    --------
    %(example_model)s
    >>> model.save("p3-mst.h5")
    >>> mst.read_model("p3-mst.h5").summary().equals(model.summary())
    True
    """
    return read_record("model", fname, convert)


def convert(record: Record) -> Estimator | Study:
    """Return the estimator or the study that a record describes."""
    if record.kind == "estimator":
        return read_estimator(record)
    study = Study(read_estimator(record.estimator), **record.options)
    study._models = {label: read_estimator(model) for label, model in record.models.items()}
    study._failures = record.failures
    study._metadata = record.metadata
    return study


def read_estimator(record: Record) -> Estimator:
    """Undo `Estimator._record`."""
    components = read_components(record.options["components"])
    model = METHODS[record.method](**record.options | {"components": components})
    if record.fit:
        model._state = read_fit(record.fit)
    if record.groups:
        groups = {label: read_estimator(group) for label, group in record.groups.items()}
        model._state = Groups(str(model.by), groups, read_components(record.group_components))
    if record.overlap:
        model._overlap = read_overlap(record.overlap)
    if isinstance(model, KalmanSmoother) and record.filter:
        model._first_pass = record.first_pass and read_fit(record.first_pass)
        model._live = FilterState(
            adaptive=read_adaptive(record.filter["adaptive"], model._plan()),
            published=read_published(record.filter["published"], model._plan()),
            position=record.filter["position"],
            pace=record.filter["pace"],
        )
    return model
