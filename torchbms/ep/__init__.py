"""Expectation propagation between an ADC, a measurement and a prior, for any of each."""
