"""Channels that are not sparse: paths and a learned prior, in the loop of `messages`."""
