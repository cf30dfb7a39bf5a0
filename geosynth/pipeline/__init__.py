"""The jobs, from files to files. Start with `release`, which has the order of a run's steps."""
