"""The one loop, and the methods that its steps run."""
