"""Joint channel estimation and detection of one slot, in the loop of `messages`.

Samples are `[B, S, M, F]`, and `[B, S, M, K]` on the subcarriers. Symbols are `[B, K, S, U]` and
responses `[B, K, M, ...]`, so that each subcarrier is one small matrix product.
"""
