"""The parts of `epo-al-plus`."""
