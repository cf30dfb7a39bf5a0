"""The marks of a record, given its place: their labels, their order, their regressions and their draws."""
