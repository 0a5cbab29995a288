"""Sums and named fits over the rows of a sample, in three ways: exact, linearised and blocked."""
