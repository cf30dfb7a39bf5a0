"""Dates and times of day: what is known of them overall, and how one is drawn for a record."""
