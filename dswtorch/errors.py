"""What dswtorch raises and warns when its input is at fault."""


class InputError(ValueError):
    """A user's mistake. The message names the file or argument, the place and the cause."""


class InputWarning(UserWarning):
    """Input that can be used, but probably not as its owner meant."""


class DivergenceError(InputError):
    """A filter's belief overflowed. It is raised in place of a track that holds NaN."""


class SlowPathWarning(UserWarning):
    """A model that cannot run in a kernel. Its results are right, but come far more slowly."""
