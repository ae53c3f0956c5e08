"""Expectation propagation between an ADC, a linear mixing and a prior, for any of each."""
