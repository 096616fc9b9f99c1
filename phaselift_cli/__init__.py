"""Tensor-free PhaseLift."""

__version__ = "0.1.0"
