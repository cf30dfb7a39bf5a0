"""Columns as the analyst has them, to and from the codes and numbers that the model uses."""
