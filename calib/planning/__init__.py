"""Before anything is measured: where to go, how to move, and what accuracy to expect."""
