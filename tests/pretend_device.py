"""An accelerator that computes real values on the CPU, and refuses what CUDA refuses.

Importing this registers a backend for the whole process, so `test_devices.py` starts one for it.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
torch._C._set_only_lift_cpu_tensors(True)  # `torch.tensor(..., device=)` then copies from the CPU
torch.__future__.set_overwrite_module_params_on_conversion(True)
torch.autograd.set_multithreading_enabled(False)

DEVICE = torch.device("pretend:0")
SEQUENCES = (list, tuple)
COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "mv", "dot"}
READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_linalg_check_errors"}


class Remote(torch.Tensor):
    """A tensor on the device; `values` are its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        made = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        made.values = values
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Pretending.run(operation, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.values!r})"

    def __format__(self, form):
        return format(self.cpu(), form)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        return torch.nn.Parameter(twin, self.requires_grad) if self.requires_grad else twin

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on the device cannot become a NumPy array")
        return self.cpu().numpy(force=True)


class Pretending(TorchDispatchMode):
    """Within it, new tensors can be made on the device. `reads` counts the waits for it."""

    reads = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return self.run(operation, args, kwargs or {})

    @classmethod
    def run(cls, operation, args, kwargs):
        name, target = operation._opname, getattr(kwargs.get("device"), "type", None)
        tensors = []
        values = unwrapped(args, tensors)
        options = dict(zip(kwargs, unwrapped(kwargs.values(), tensors), strict=True))
        if Remote not in map(type, tensors) and target != DEVICE.type:
            return operation(*args, **kwargs)
        refuse_what_cuda_would(name, tensors, kwargs)
        cls.reads += name in READS or (target == "cpu" and name in COPIES)

        result = operation(*values, **options | ({"device": "cpu"} if "device" in kwargs else {}))
        if name.endswith("_") and (not name.endswith("__") or name.startswith("__i")):
            return args[0]
        if "out" in kwargs:
            return kwargs["out"]
        return result if target == "cpu" else wrapped(result)

    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing is compiled here, and the guard against that is slow."""
        return False


def unwrapped(values, seen):
    """With the numbers of each `Remote` in its place. All tensors are added to `seen`."""
    result = []
    for value in values:
        if isinstance(value, torch.Tensor):
            seen.append(value)
            result.append(value.values if type(value) is Remote else value)
        else:
            result.append(unwrapped(value, seen) if isinstance(value, SEQUENCES) else value)
    return result


def wrapped(result):
    """A wrapper has no lazy conjugation or negation of its own."""
    if isinstance(result, torch.Tensor):
        return Remote(result.resolve_conj().resolve_neg())
    return type(result)(map(wrapped, result)) if isinstance(result, SEQUENCES) else result


def refuse_what_cuda_would(name, tensors, kwargs):
    """It takes numbers without axes from the CPU, and indices into its own tensors."""
    here = [x for x in tensors if type(x) is not Remote and x.ndim]
    if name in INDEXING and isinstance(tensors[0], Remote):
        here = [x for x in here if x.is_floating_point() or x.is_complex()]
    if here and name not in COPIES and not name.endswith("_like") and not name.startswith("new_"):
        raise RuntimeError(f"{name} got tensors on the device and on the CPU")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} got a CPU generator for a tensor on the device")
    if name in PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise RuntimeError(f"{name} takes no integers on the device")
