"""What the samples say about a model, without the true channel: the test of fit."""
