"""Latent Gaussian fields on a mesh: their likelihoods and their sampler. The priors are the caller's."""
