"""Accuracy measures and bounds."""
