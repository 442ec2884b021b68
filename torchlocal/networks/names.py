"""The names of a model's parameters, under which feedback is stored and errors are reported."""

from collections.abc import Iterable

from torch import Tensor, nn


class Names:
    """Looks up a parameter's name, also if the model gained it after the optimizer was made."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self._names: dict[Tensor, str] = {}

    def find(self, parameter: Tensor) -> str | None:
        if parameter not in self._names:
            self._names = {tensor: name for name, tensor in self.model.named_parameters()}
        return self._names.get(parameter)

    def of(self, parameter: Tensor) -> str:
        if name := self.find(parameter):
            return name
        raise ValueError(
            f"The forward pass used a weight of shape {tuple(parameter.shape)} that is not a "
            f"parameter of {type(self.model).__name__}, so it has no feedback; make its layer "
            "a submodule (a list of layers must be an nn.ModuleList)."
        )

    def describe(self, parameters: Iterable[Tensor]) -> str:
        """Such as `'head.weight' (Bilinear)`."""
        names = dict.fromkeys(filter(None, map(self.find, parameters)))
        owners = (self.model.get_submodule(name.rpartition(".")[0]) for name in names)
        pairs = zip(names, owners, strict=True)
        return ", ".join(f"{name!r} ({type(owner).__name__})" for name, owner in pairs)


def layer_name(parameter_name: str) -> str:
    return parameter_name.removesuffix(".weight")
