"""The steps of a job, from a prepared study to a fitted process and on to a release."""
