"""Forward passes in chunks, and the strategies for local SGD."""
