"""What is done with a finished surrogate: forecasts, validation, plots and the report."""
