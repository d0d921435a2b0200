"""The public call."""


def mend() -> None:
    raise NotImplementedError
