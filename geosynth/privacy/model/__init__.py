"""The model of the noisy counts. Nothing here can ask the curator, or see a record.

fit          the order of the fit, and the model of the places
regression   the model of each variable, given the place and the variables before it
posterior    the priors, the likelihood of noisy counts, and their sampler
process      the fitted model, and a replicate drawn from it
"""
