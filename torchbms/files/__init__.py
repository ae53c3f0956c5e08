"""Captures, channel files, results and checkpoints."""
