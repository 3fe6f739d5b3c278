"""Fits and comparisons as HTML: a page that stands alone, or a fragment for a notebook."""
