"""The estimators that the paper compares with: FISTA, BG-GAMP and Bussgang LMMSE."""
