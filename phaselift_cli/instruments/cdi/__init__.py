"""Coherent diffraction imaging: frame = |FFT(an isolated object)|², and nothing else is known."""
