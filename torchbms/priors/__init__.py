"""What is known apart from the samples: a covariance, a site, a denoiser, QAM, interference."""
