"""Results that PyTorch's containers and exporters can take apart and put together."""

import functools
from collections.abc import Iterable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


def gatherable(result: type[Result]) -> type[Result]:
    """Make a dataclass of tensors a pytree, which `DataParallel` can also join.

    That iterates over the fields, and rebuilds a result from one iterable of the joined ones.
    """
    kind: Any = result
    init = kind.__init__

    @functools.wraps(init)
    def either(self: Any, values: Iterable[Any] = (), /, **fields: Any) -> None:
        init(self, **dict(zip(self.__dataclass_fields__, values, strict=False)), **fields)

    kind.__init__, kind.__iter__ = either, lambda self: iter(vars(self).values())
    torch.export.register_dataclass(kind, serialized_type_name=f"torchbms.{kind.__name__}")
    return result
