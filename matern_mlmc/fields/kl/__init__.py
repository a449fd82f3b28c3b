"""The field as a truncated Karhunen-Loève expansion."""
