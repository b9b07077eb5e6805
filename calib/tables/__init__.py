"""Tables as people save them, read into pandas in the project's units."""
