"""How a method says that there can be no result."""


class UnusableImageError(ValueError):
    """The image cannot give a result. The message says why."""
