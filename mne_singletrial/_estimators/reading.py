"""Reading a saved estimator or study."""

from os import PathLike
from typing import Any

from .._docs import fill_doc
from .._files.records import restore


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
    return restore("model", fname)
