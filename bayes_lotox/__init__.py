"""Latent Markov models of longitudinal toxicity grades, with posterior uncertainty."""
