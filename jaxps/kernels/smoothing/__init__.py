"""Rows sorted by their score, sums over windows of them, and the smoothers."""
