"""The regularization path, and what makes it cheap on tall data."""
