"""Print docs/api.md from the public signatures and docstrings."""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

MODULES = (
    "torchbms",
    "torchbms.pieces",
    "torchbms.receiver",
    "torchbms.training",
    "torchbms.experiments",
)
HEADER = (
    "# API reference\n\nBuilt from the docstrings by `python tools/api_reference.py > docs/api.md`."
)
# Names beyond the constructor that users may rely on; other methods serve the solvers.
MEMBERS = {
    "MIMOOperator": (
        "forward",
        "adjoint",
        "channel",
        "grid_channel",
        "with_grid",
        "with_combiner",
        "with_pilots",
        "with_gains",
        "oversampled",
        "pilots",
        "taps",
        "frequency_response",
    ),
    "Estimate": ("remarks", "frequency_response"),
    "Estimator": ("forward", "stages", "learned"),
    "PlugAndPlay": ("forward",),
    "Posterior": (
        "from_samples",
        "value",
        "gradient",
        "channel",
        "empty_support",
        "rays",
        "support",
        "atom_curvature",
    ),
    "Support": ("union", "at", "add_to"),
    "Rays": ("joined", "only", "scaled"),
    "TopK": ("cells", "prune"),
    "BandMaxima": ("of",),
    "SoftBandMaxima": ("of",),
    "PursuitLayer": ("step", "relaxed", "kappa"),
    "UnrolledBMSGraHTP": ("kappa", "eta", "to_layers"),
    "UnrolledBMSGraSP": ("kappa", "eta", "to_layers"),
    "NeuralBMS": ("kappa", "eta", "learn_site", "stages"),
    "ADC": ("quantize", "log_probability", "log_interval", "bussgang"),
    "WienerDenoiser": ("from_channels",),
    "FoundSlots": ("cut",),
    "Array": ("steering", "steering_derivative", "synthesize", "analyze", "grid_directions"),
    "Measurement": ("forward", "adjoint", "lmmse"),
    "Prior": ("forward", "mean_energy"),
    "ULA": ("steering",),
    "UPA": ("steering",),
    "OneBitADC": ("forward", "log_likelihood"),
    "FrontEnd": ("operator", "adc"),
    "ChannelFile": ("matrices",),
    "EstimatorModule": ("load_from_checkpoint",),
    "Receiver": ("forward", "beams", "send"),
    "ExactDetector": ("forward",),
    "LinearDetector": ("forward",),
    "Frame": ("from_sionna", "pilots", "grid", "observe", "bit_mask"),
    "PUSCHSchedule": ("frame", "encode", "slot_number"),
    "JointReceiver": ("forward",),
    "PUSCHReceiver": ("forward", "detect", "decode"),
    "Uplink": (
        "frame",
        "array",
        "adc",
        "schedule",
        "transmitter",
        "block_sizes",
        "draw",
        "observe",
    ),
    "JointReceiverModule": ("prior",),
}


def signature(name: str, item: Any) -> str:
    """The call, with defaults and without annotations."""
    if isinstance(item, property) or (inspect.isclass(item) and issubclass(item, Warning)):
        return name
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def public() -> Iterator[tuple[str, str, Any]]:
    """The module, the dotted name and the object of everything that is promised."""
    for module in map(importlib.import_module, MODULES):
        for name in sorted(set(module.__all__) - {"__version__"}, key=str.lower):
            item = getattr(module, name)
            yield module.__name__, name, item
            for member in MEMBERS.get(name, ()):
                yield module.__name__, f"{name}.{member}", getattr(item, member)


def markdown(item: Any) -> str:
    """A docstring with its argument list as bullets; private base classes add theirs."""
    bases = [
        base
        for base in getattr(item, "__mro__", ())[1:2]
        if base.__name__ in ("_Unrolled", "Detector")
    ]
    text = "\n\n".join(inspect.cleandoc(part.__doc__ or "") for part in (item, *bases))
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    text = re.sub(r"^    (\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {8}", "  ", text, flags=re.M)


def reference() -> str:
    """The whole page."""
    parts, current = [HEADER], None
    for module, name, item in public():
        if module != current:
            parts.append(f"## `{(current := module)}`")
        call = f"`{signature(name, item)}`"
        parts += [f"**{call}**"] if "." in name else [f"### {name}", call]
        parts.append(markdown(item))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
