"""Classes hidden under a noisy image."""
