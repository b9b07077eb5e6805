"""The guided procedures, one module each: what to visit, what to read there, and the table that results."""
