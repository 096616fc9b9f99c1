"""Engines own the frames, their order and their device, and evaluate a model against them."""
