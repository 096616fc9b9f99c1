"""The built-in bilinear problems."""
