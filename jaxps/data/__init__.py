"""Columns and formulas in, a checked `Problem` out."""
