"""Torch models on data. Importing any module here imports torch."""
