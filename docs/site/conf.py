"""Settings for ``make docs``. The whole repository is the source, so that links work as they do there."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "bayesfert"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["formulas", "highlighting", "navigation", "reference"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build", "tests"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 4
smartquotes = False
highlight_language = "none"
# The notebooks are saved with their output, and `make examples` runs them.
nb_execution_mode = "off"
nb_merge_streams = True

autodoc_typehints = "none"
add_module_names = False
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
# Napoleon's own style for attributes cannot take several names on one line.
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_search_scorer = str(Path(__file__).with_name("scorer.js"))
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = html_show_sphinx = html_use_index = html_domain_indices = False
