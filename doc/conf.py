"""Sphinx settings. The build needs no network once the recordings are at hand."""

import os
import warnings
from pathlib import Path

import mne
import pandas as pd
from docutils import nodes
from numpydoc.xref import DEFAULT_LINKS

import mne_singletrial
from mne_singletrial._files.schema import KINDS

project = "mne_singletrial"
copyright = "2026, the mne_singletrial developers"
release = mne_singletrial.__version__

extensions = [
    "matplotlib.sphinxext.mathmpl",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# Python's and NumPy's own types stay plain words, since their manuals are not fetched.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS}
numpydoc_xref_aliases |= {name: f"mne_singletrial.{name}" for name in mne_singletrial.__all__}
numpydoc_xref_aliases |= {
    prefix + name: f":class:`mne.{name}`"
    for name in ("Epochs", "Evoked", "Covariance", "Report", "io.Raw")
    for prefix in ("", "mne.")
}
bibtex_bibfiles = ["references.bib"]
mathmpl_fontsize = 13.0
mathmpl_srcset = ["2x"]
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "capture_repr": (),
    # Each API page links the tutorials that use it.
    "backreferences_dir": "generated/backreferences",
    "doc_module": ("mne_singletrial",),
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_sidebars = {"benchmarks": [], "contributing": []}

mne.set_log_level("WARNING")
# A tutorial's warnings are shown without the path at which the manual was built.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"


def link_to_mne(app, env, node, text):
    """Link MNE's names to its manual, whose addresses follow from them: nothing is fetched."""
    name = node["reftarget"]
    if not name.startswith("mne."):
        return None
    page = name.rpartition(".")[0] if node["reftype"] == "meth" else name
    return nodes.reference(
        "", "", text, refuri=f"https://mne.tools/stable/generated/{page}.html#{name}"
    )


def write_records(path):
    """List the records of a file, from the table that defines them."""
    rows = [(name, kind.meaning, ", ".join(kind.fields.split())) for name, kind in KINDS.items()]
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame(rows, columns=["Kind", "What it is", "Fields"]).to_csv(path, index=False)


def setup(app):
    """Anchor the recordings' folder, since tutorials (and this file) run in their own."""
    if folder := os.environ.get("MNE_SINGLETRIAL_DATA"):
        os.environ["MNE_SINGLETRIAL_DATA"] = str(Path(folder).expanduser().resolve())
    app.connect("missing-reference", link_to_mne)
    write_records(Path(app.srcdir) / "generated" / "records.csv")
