"""The columns of a frame or a file: their types, labels, dates and gaps."""
