"""Latent Gaussian fields on an adaptive mesh, with their likelihoods and their sampler."""
