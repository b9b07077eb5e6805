"""Users' files as bytes, text and TOML, and writing that leaves nothing half done."""
