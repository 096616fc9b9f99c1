"""Config files: their schema, and reading them."""

from phaselift_cli.io.config.loading import Config, DataSource, all_keys, load_config

__all__ = ["Config", "DataSource", "all_keys", "load_config"]
