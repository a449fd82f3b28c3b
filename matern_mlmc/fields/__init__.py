"""Matérn random fields and their samplers."""
