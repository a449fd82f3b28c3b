"""The field as a series of waves along its own axes."""
