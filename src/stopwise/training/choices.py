"""What the default method settles by trial: how hard training searches, and how far the policy looks ahead."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from stopwise.episodes import Episodes, simulate, stopping_stage
from stopwise.policies.designers import Proposal
from stopwise.policies.searching_critic import GREEDY_DESIGNS, GREEDY_STOPS, SearchingCritic
from stopwise.policies.stopping import Stopping
from stopwise.search.assessor import Assessor
from stopwise.search.effort import FINE, GOOD, LIGHT, SCOUTING, WIDE, Effort
from stopwise.search.search import search
from stopwise.situation import Setting, Situation

_PILOT_EPISODES = 16
_TOLERATED_LOSS = 0.08  # the share of the one-step gain that a light search may miss; the actor makes up for some
_LEANING = 1.0  # the myopia of a policy that leans towards the greedy design
_CLEARLY, _BEYOND_DOUBT = 1.5, 3.0  # standard errors
_NOTICEABLY = 0.001  # a share of greedy's utility


def training_effort(setting: Setting) -> Effort:
    """The light search, unless a pilot shows that it misses the good designs."""

    def propose(situation: Situation) -> Proposal:
        wide, light = search(situation, WIDE).best(), search(situation, LIGHT).best()
        return Proposal(wide.design[:, 0], wide.gain[:, 0], {"loss": (wide.net - light.net)[:, 0]})

    pilot = simulate(setting, propose, _PILOT_EPISODES, "effort", 0)
    return LIGHT if pilot.notes["loss"].sum() <= _TOLERATED_LOSS * pilot.gain.abs().sum() else SCOUTING


class Contest:
    """The critic's policy against ones with more of greedy in them, on fresh, shared episodes.

    Where looking ahead gains next to nothing, the remainder's small errors cost more than it brings. Where they can
    be, utilities are sums of expected gains, which have the same mean as the realised ones and far less noise.
    """

    def __init__(
        self, designer: SearchingCritic, stopping: Stopping, run: Callable[[Callable[[Situation], Proposal]], Episodes]
    ) -> None:
        self.designer, self.stopping, self.objective = designer, stopping, designer.setting.objective
        self.utilities: dict[float, Tensor] = {}  # by myopia
        for myopia in 0.0, _LEANING, GREEDY_DESIGNS:
            designer.myopia.fill_(myopia)
            episodes = run(self._propose)
            self.utilities[myopia] = self._utility(episodes, episodes.gain)
        self.utilities[GREEDY_STOPS] = self._utility(episodes, episodes.notes["net"])

    def _propose(self, situation: Situation) -> Proposal:
        accuracy = GOOD if self.objective.has_plateaus else FINE  # there, only a wide lead counts
        proposal, rows = self.designer.propose(situation), situation.rows[: 1 if situation.is_shared else None]
        net = Assessor(situation, rows, accuracy)(proposal.design[rows, None]).net[:, 0].expand(len(situation))
        gain = torch.maximum(proposal.gain, net) if self.objective.gain_is_floor else proposal.gain
        return Proposal(proposal.design, gain, {"net": net})

    def _utility(self, episodes: Episodes, gain: Tensor) -> Tensor:
        stage = stopping_stage(episodes.stops(self.stopping, gain))
        steps = episodes.notes["net"] if self.objective.gain_is_floor else episodes.step_reward
        return (steps * (episodes.stages < stage[:, None])).sum(1)

    def _ahead(self, first: float, second: float, errors: float = _CLEARLY) -> bool:
        lead = self.utilities[first] - self.utilities[second]
        return bool(lead.mean() > errors * lead.std() / math.sqrt(len(lead)))

    def winner(self) -> float:
        """The myopia to keep. Under goals with noisy utilities, the likelier winner stays unless clearly beaten."""
        planner = _LEANING if self._ahead(_LEANING, 0.0) else 0.0
        leader = max(GREEDY_STOPS, GREEDY_DESIGNS, planner, key=lambda myopia: float(self.utilities[myopia].mean()))
        if self.objective.has_plateaus:
            return leader if self._ahead(leader, 0.0, _BEYOND_DOUBT) else 0.0
        if not self.objective.gain_is_floor:
            return leader if self._ahead(leader, GREEDY_DESIGNS) else GREEDY_DESIGNS
        return leader

    def greedy_suffices(self) -> bool:
        """Whether greedy earns something, and no rival earns clearly and noticeably more."""
        greedy = float(self.utilities[GREEDY_STOPS].mean())
        rivals = [myopia for myopia, each in self.utilities.items() if each.mean() > (1 + _NOTICEABLY) * greedy]
        return greedy > 0 and not any(self._ahead(myopia, GREEDY_STOPS) for myopia in rivals)
