"""What the commands do: files in, files out."""

from phaselift_cli.core import resources

__all__ = ["resources"]  # it was released under this name
