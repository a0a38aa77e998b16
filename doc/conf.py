"""Sphinx settings. The build needs no network once the recordings are at hand."""

import os
from pathlib import Path

import mne

import mne_singletrial

project = "mne_singletrial"
copyright = "2026, the mne_singletrial developers"
release = mne_singletrial.__version__

extensions = [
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
bibtex_bibfiles = ["references.bib"]
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "capture_repr": (),
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_sidebars = {"benchmarks": [], "contributing": []}

mne.set_log_level("WARNING")


def setup(app):
    """Anchor the recordings' folder, since tutorials (and this file) run in their own."""
    if folder := os.environ.get("MNE_SINGLETRIAL_DATA"):
        os.environ["MNE_SINGLETRIAL_DATA"] = str(Path(folder).expanduser().resolve())
