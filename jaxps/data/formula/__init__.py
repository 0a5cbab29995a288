"""Formulas: from their text to their terms, and on to a design matrix."""
