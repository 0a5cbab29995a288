"""The tables, figures and sentences of a paper, from the copies of one analysis."""
