"""Kim and Choi's paper: bands, selection, its steps, and the classical and unrolled estimators."""
