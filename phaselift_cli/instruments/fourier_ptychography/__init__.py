"""Fourier ptychography: a scan of the spectrum, by the angle of the light."""
