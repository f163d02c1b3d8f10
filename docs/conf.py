"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import skcovcon

project = "skcovcon"
release = skcovcon.__version__
copyright = "the skcovcon developers"
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"
html_theme = "pydata_sphinx_theme"
html_title = project
# A second sidebar would leave too little room for the tables and the printed results.
html_theme_options = {"secondary_sidebar_items": {"generated/*": ["page-toc"]}}
html_sidebars = {"choosing": [], "contributing": []}
toc_object_entries_show_parents = "hide"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    # That one starts worker processes, so it has to be run as a script.
    "filename_pattern": r"[/\\](?!larger_than_memory)\w+\.py$",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
