"""The clients' rows: reading, checking, storing and slicing them."""
