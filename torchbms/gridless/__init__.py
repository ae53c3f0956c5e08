"""Paths at continuous angles: refinement, detection, the search and its gates."""
