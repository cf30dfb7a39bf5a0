"""Dates and times of day. `docs/statistics/time-model.md` has the model.

timeline     the columns of times: the main date, and each other one's gap from an earlier one
calendar     when records fall overall, by day and by time of day
regression   the fit of a time, given the place and the other marks, under `priors`
outbreaks    the fit of sure clusters in space and time, which are kept
bursts       the fit of smaller ones, which are made up
dates        the fitted model of the main date
drawing      giving records their times
"""
