"""The memory that reading may take."""

DEFAULT_LIMIT_GIB = 2


class Budget:
    """One for all the files of a command. Memory is claimed before it is used."""

    def __init__(self, gib: float = DEFAULT_LIMIT_GIB) -> None:
        if not gib > 0:
            raise ValueError(f"--max-gib must be positive, not {gib}.")
        self.limit, self.used = gib * 2**30, 0.0

    def check(self, what: str, size: float) -> None:
        """Refuse so many more bytes, if they would pass the limit."""
        if self.used + size > self.limit:
            raise ValueError(
                f"{what} would bring the memory to {(self.used + size) / 2**30:,.3g} GiB or more, "
                f"past the limit of {self.limit / 2**30:g} GiB. Raise it with --max-gib"
            )

    def claim(self, what: str, size: float) -> None:
        """`check`, for bytes that stay in use."""
        self.check(what, size)
        self.used += size
