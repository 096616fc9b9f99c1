"""From parameters to the light on a detector, and back to gradients, in the array API."""
