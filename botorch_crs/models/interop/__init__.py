"""What faces BoTorch: posteriors, conditioning, export, `state_dict`, and users' own models."""
