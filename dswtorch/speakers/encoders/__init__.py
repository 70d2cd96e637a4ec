"""Networks on raw data, trained through the filter."""
