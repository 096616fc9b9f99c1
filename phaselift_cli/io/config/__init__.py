"""Config files: their schema, and reading them."""
