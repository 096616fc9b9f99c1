"""From the files that a source names to frames in the model's terms."""
