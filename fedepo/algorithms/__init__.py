"""Update rules, one per file. NumPy in, NumPy out: no Ray, no torch, no files."""
