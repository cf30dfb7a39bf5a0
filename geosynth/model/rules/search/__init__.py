"""Finding the rules that the records keep, and not by chance."""
