"""What an analysis returns, and its tables, text, plots and exports."""
