"""Data frames and files in; results, diagnostics and plots out."""
