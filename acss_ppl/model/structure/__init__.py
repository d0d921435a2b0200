"""What a model says of its data and of its latent variables."""
