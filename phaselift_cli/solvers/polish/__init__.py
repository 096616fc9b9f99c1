"""Rank-one refinement of an image from masked Fourier data."""
