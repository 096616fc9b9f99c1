"""From an image to the detector's intensities: transforms, stages and their parameters."""
