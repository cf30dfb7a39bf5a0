"""A street network as a graph in metres, and what can be measured on it without any record."""
