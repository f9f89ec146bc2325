"""Data sources, and the partitioners that deal their rows to clients. No torch is needed."""
