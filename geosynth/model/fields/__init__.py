"""Latent Gaussian fields on a mesh. The priors are the caller's.

terms        the parts of a linear predictor, and what a fit keeps of them
likelihood   Poisson and multinomial counts under those terms
posterior    with the priors and the budget, in coordinates that suit HMC
laplace      its mode and curvature
sampler      the chains; `sample` is the way in
"""
