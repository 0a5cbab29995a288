"""The second stage: the score as it is fitted or supplied, shrunk and trimmed."""
