"""The printed summary says what its numbers mean."""

from support import P3, cohort

import mne_singletrial as mst

NOTE = "about what 'condition' leaves unexplained"


def test_it_names_the_design(epochs):
    def summary(**options):
        return (
            mst.SubspaceRegularization(components=P3, picks="Pz", **options).fit(epochs).summary()
        )

    assert NOTE in repr(summary(design="condition"))
    assert "leaves unexplained" in summary(design="condition")._repr_html_()
    assert "design" not in repr(summary())


def test_a_study_names_it_too():
    estimator = mst.SubspaceRegularization(components=P3, picks="Pz", design="condition")
    assert repr(mst.Study(estimator).fit(cohort(2)).summary()).count(NOTE) == 2
