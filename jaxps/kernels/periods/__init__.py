"""Weights and curves for a treatment and a censoring that vary from period to period."""
