"""Reading and validation: from a file or a mapping to an immutable Problem."""
