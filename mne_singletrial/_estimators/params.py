"""Reading and changing options as scikit-learn does, so that its ``clone`` works."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from .._checks import check_name
from .._docs import fill_doc


@dataclass(repr=False, eq=False)
class Parametrized:
    """A dataclass whose fields are its options, and whose other attributes come from a fit."""

    @fill_doc
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options.

        Parameters
        ----------
        deep : bool
            Whether a study also lists its estimator's options, as in ``"estimator__design"``.

        Returns
        -------
        params : dict
            Each option's value, by name.

        Examples
        --------
        >>> import mne_singletrial as mst
        >>> mst.DVCA(design="condition").get_params()["design"]
        'condition'
        """
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        nested = {
            f"{name}__{inner_name}": inner_value
            for name, value in params.items()
            if deep and isinstance(value, Parametrized)
            for inner_name, inner_value in value.get_params().items()
        }
        return params | nested

    @fill_doc
    def set_params(self, **params: Any) -> Self:
        """Change options, and forget any fit, which they would no longer describe.

        If an option is refused, nothing changes. A study's estimator is replaced by a changed copy.

        Parameters
        ----------
        **params : dict
            The new values, under the names that :meth:`get_params` gives.

        Returns
        -------
        self : Estimator | Study
            The same object.

        Examples
        --------
        >>> import mne_singletrial as mst
        >>> mst.DVCA().set_params(design="condition").design
        'condition'
        """
        options = self.get_params(deep=False)
        nested: dict[str, dict[str, Any]] = {}
        for name, value in params.items():
            outer_name, _, inner_name = name.partition("__")
            if inner_name and isinstance(options.get(outer_name), Parametrized):
                nested.setdefault(outer_name, {})[inner_name] = value
            else:
                check_name(name, list(options), "option")
                options[name] = value
        for name, inner_params in nested.items():
            options[name] = replace(options[name]).set_params(**inner_params)
        if params:
            vars(self).update(vars(replace(self, **options)))
        return self
