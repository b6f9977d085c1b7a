"""Sphinx settings. The build needs no network."""

import re
from pathlib import Path

import jupytext
from nbformat.v4 import new_code_cell

import pymc_cpp

project = "pymc_cpp"
release = pymc_cpp.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_copyright = False
html_show_sourcelink = False
html_theme_options = {"navigation_depth": 2, "secondary_sidebar_items": ["page-toc"]}

myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
nb_execution_mode = "cache"
nb_execution_timeout = 900
nb_execution_raise_on_error = True
nb_merge_streams = True
autodoc_typehints = "none"
numpydoc_show_class_members = False

# A warning names the file that it came from. The site shows ours without that, and no others.
STARTUP = """
import warnings
warnings.showwarning = lambda message, kind, *_, **__: (
    print(f"{kind.__name__}: {message}") if kind.__module__.startswith("pymc_cpp") else None
)
"""
nb_output_stderr = "remove"

# The notebooks are kept as text in examples/, and Sphinx reads only what is under docs/.
DOCS = Path(__file__).parent
(DOCS / "notebooks").mkdir(exist_ok=True)
for name in re.findall(r"^notebooks/(\w+)$", (DOCS / "examples.md").read_text(), re.MULTILINE):
    notebook = jupytext.read(DOCS.parent / "examples" / f"{name}.py")
    notebook.cells.insert(1, new_code_cell(STARTUP, metadata={"tags": ["remove-cell"]}))
    jupytext.write(notebook, DOCS / "notebooks" / f"{name}.ipynb")
