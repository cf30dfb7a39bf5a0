"""Markov chain Monte Carlo on arrays, with no model: `hmc` makes a transition, and `chains` drives them."""
