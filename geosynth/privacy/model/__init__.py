"""The model of the noisy counts. Nothing here can ask the curator, or see a record."""
