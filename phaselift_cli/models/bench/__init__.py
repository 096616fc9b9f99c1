"""A real coded bench: a modulator of square pixels, a lens or a gap, and a camera.

SciPy's parts load on first use here, so that a plain run does not wait for them.
"""
