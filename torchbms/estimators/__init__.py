"""Channel estimators: each is an `nn.Module` from samples to an `Estimate`."""
