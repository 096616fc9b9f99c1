"""Iterations, step sizes, thresholding, polish and verdict."""
