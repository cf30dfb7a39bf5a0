"""Where a record can be, and drawing places there."""
