"""Analyses of a treatment with any number of arms, each compared with a reference."""
