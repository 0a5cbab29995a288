"""Influence functions, resampling schemes and intervals."""
