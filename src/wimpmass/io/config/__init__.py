"""Analysis files and study files, in TOML."""
