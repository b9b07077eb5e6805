"""Controllers' own files, read and written."""
