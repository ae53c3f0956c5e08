"""The start of `torchbms train`: what can be read, and refused, without Lightning."""

from torchbms.training.flags import HELP, read_flags
from torchbms.training.recipe_files import merged, read_recipe, shipped_recipes


def train(arguments: list[str]) -> int:
    """Parse a recipe with its overrides, fit, and export the estimator; returns the exit status."""
    if {"-h", "--help"} & set(arguments):
        print(HELP.format(recipes=", ".join(shipped_recipes())), end="")
        return 0
    flags = read_flags(arguments)
    recipes = [*map(read_recipe, flags.recipes), flags.settings]
    resume = merged(recipes).get("resume")
    from torchbms.training.train_command import train_recipes  # Lightning is slow to import

    return train_recipes(flags, recipes, resume)
