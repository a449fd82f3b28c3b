"""What runs return, and how that is saved, loaded and printed."""
