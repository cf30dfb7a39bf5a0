"""Read the analyst's files and data frames."""
