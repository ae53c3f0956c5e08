"""NeuralBMS: its network, layers and drafts, the blend of its estimates, and its forecast."""
