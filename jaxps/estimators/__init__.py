"""Estimators as pure functions of a weighted sample."""
