"""All of a problem's parameters, as one vector of standard coordinates."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise.model.parameter import Parameter


class ParameterSpace:
    """All the parameters' coordinates as one vector, with those of interest first.

    A model's space has `stretch`. An emulator's own has not, so that its cached runs and networks stay valid.
    """

    def __init__(self, prior: Mapping[str, Distribution], interest: Iterable[str], stretch: bool = False) -> None:
        self.names = list(prior)
        wanted = set(interest)
        self.parameters = [
            Parameter(name, prior[name], stretch) for name in sorted(prior, key=lambda name: name not in wanted)
        ]
        self.sizes = [parameter.size for parameter in self.parameters]
        self.size = sum(self.sizes)
        self.interest_size = sum(parameter.size for parameter in self.parameters if parameter.name in wanted)
        self.nuisance = self.parameters[len(wanted) :]
        self.has_nuisance = bool(self.nuisance)

    def split(self, coordinates: Tensor) -> list[tuple[Parameter, Tensor]]:
        """Each parameter with its coordinates. Given those of interest alone, the nuisance is left out."""
        sizes = self.sizes if coordinates.shape[-1] == self.size else self.sizes[: -len(self.nuisance)]
        return list(zip(self.parameters, coordinates.split(sizes, -1), strict=False))

    def reach(self) -> tuple[Tensor, Tensor]:
        """The lowest and highest coordinates that a grid covers, [size] each."""
        return torch.cat([each.low for each in self.parameters]), torch.cat([each.high for each in self.parameters])

    def sample(self, count: int) -> Tensor:
        return torch.cat([parameter.sample(count) for parameter in self.parameters], -1)

    def values(self, coordinates: Tensor, dtype: torch.dtype) -> dict[str, Tensor]:
        return {parameter.name: parameter.value(part.to(dtype)) for parameter, part in self.split(coordinates)}

    def coordinates(self, values: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([parameter.coordinates(values[parameter.name]) for parameter in self.parameters], -1)

    def log_density(self, coordinates: Tensor) -> Tensor:
        return torch.stack([parameter.log_density(part) for parameter, part in self.split(coordinates)]).sum(0)


def with_fixed(theta: Mapping[str, Tensor], fixed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A batch of parameters, with some set to one value throughout."""
    return {name: fixed[name].to(value).expand_as(value) if name in fixed else value for name, value in theta.items()}
