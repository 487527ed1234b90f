"""The few types that all rooms share."""
