"""What to run: the settings, and the TOML files that hold them."""
