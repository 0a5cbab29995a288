"""The findings that need no outcome: overlap, balance and the weights."""
