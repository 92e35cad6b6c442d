"""Sphinx's settings."""

project = "datalogd"
copyright = "The datalogd contributors"
extensions = ["sphinx.ext.autodoc", "repoze.sphinx.autointerface"]
exclude_patterns = ["examples/*/build", "examples/*/*.egg-info"]
default_role = "literal"
autodoc_member_order = "bysource"
html_theme = "alabaster"
