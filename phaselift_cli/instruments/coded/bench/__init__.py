"""A real coded bench: a modulator of square pixels, a lens or a gap, and a camera."""
