"""An in-line hologram: through focus with one frame, where priors remove the twin image."""
