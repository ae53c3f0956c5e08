"""What the replaceable parts of the physics share: arrays and ADCs."""

from typing import Any

from torch import nn


class Part(nn.Module):
    """A few methods define a part, and the others have general defaults that rest on those.

    Our own parts replace defaults by shortcuts, such as an FFT or a closed form. A subclass from
    outside that redefines the part gets the defaults back, unless it brings shortcuts of its own.
    """

    _defining = _shortcuts = ""  # names of methods

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if _redefined(cls) & {*cls._defining.split()}:
            contract = cls.__mro__[cls.__mro__.index(Part) - 1]
            for name in {*cls._shortcuts.split()} - _redefined(cls):
                setattr(cls, name, vars(contract)[name])


def is_own(module: nn.Module) -> bool:
    """Whether a user's class changes how it works, so that no file can describe it."""
    return bool(_redefined(type(module)))


def _redefined(kind: type) -> set[str]:
    """The methods of our classes that classes from outside have replaced."""
    homes = [(each, each.__module__.partition(".")[0]) for each in kind.__mro__]
    ours = {name for each, home in homes if home == "torchbms" for name in vars(each)}
    outside = (each for each, home in homes if home not in ("torchbms", "torch", "builtins"))
    names = {name for each in outside for name in vars(each) if not name.startswith("__")}
    return names & ours - {"extra_repr"}
