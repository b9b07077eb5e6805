"""From pictures to a camera's intrinsics, and to the edges of a machine's legs."""
