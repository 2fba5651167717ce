"""The TOML file, mapped to and from components."""
