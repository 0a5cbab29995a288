"""The results of a treatment with any number of arms."""
