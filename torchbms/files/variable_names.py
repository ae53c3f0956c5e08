"""The usual names of variables, in tiers: a file with both Y and Yhat means the second."""

from torchbms.files.variables import Variable

SIGNS = (
    ("signs", "sign", "yhat", "yq", "yquant", "yquantized", "y1bit", "onebit", "bits", "ysign"),
    ("samples", "y", "r", "rx", "received"),
)
PILOTS = (("pilots", "pilot", "training"), ("s",), ("x", "p"))
CHANNEL = (("channel", "channels", "htrue", "truth"), ("h",))
NOISE_POWER = ("noise_power", "noise_var", "noise_variance", "n0")


def is_matrix(variable: Variable) -> bool:
    """Whether two or more of its axes are longer than one."""
    return sum(size > 1 for size in variable.shape) >= 2
