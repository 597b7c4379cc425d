"""Reading any BoTorch model, through its `posterior`."""
