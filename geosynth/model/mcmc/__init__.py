"""Markov chain Monte Carlo on arrays. It knows no model."""
