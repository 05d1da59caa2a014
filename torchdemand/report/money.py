"""What a report on prices needs beyond the fit."""

from dataclasses import dataclass

from torchdemand.analysis.price.costs import Costs
from torchdemand.analysis.promotion.trade import Funding, SupportCosts


@dataclass(frozen=True)
class Money:
    """The arguments of these names of `Fit.report`."""

    costs: Costs | None = None
    previous_costs: Costs | None = None
    funding: Funding = None
    support_costs: SupportCosts = None

    def __post_init__(self) -> None:
        if self.costs is None and any(x is not None for x in vars(self).values()):
            raise ValueError("Advice on prices and promotions needs costs=, per unit.")
