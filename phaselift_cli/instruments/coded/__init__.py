"""Coded diffraction: known masks before one Fourier transform."""
