"""The regularization path, and what makes it cheap on tall data."""

from .sequence import regularization_path

__all__ = ["regularization_path"]
