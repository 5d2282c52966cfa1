"""How to evaluate a policy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stopwise.errors import StopwiseError, require_count
from stopwise.goals.information import Information
from stopwise.situation import Setting

MAX_EPISODES = 2_000_000
_STEPS_ON_A_GRID, _STEPS_ON_PARTICLES = 120_000, 30_000  # simulated experiments, by default
_NODE_UPDATES = 300_000_000  # at most, so that a large grid gets fewer
_SHORTEST_HORIZON = 6  # shorter ones get no more episodes than it does
_USUAL_FEWEST, _FEWEST = 1000, 16  # episodes
_MOST_STEPS = 100_000  # that the usual fewest may take


@dataclass(frozen=True)
class Trial:
    """`contrastive` > 0 adds the sPCE and sNMC bounds. None leaves a size to the setting."""

    episodes: int | None = None
    seed: int = 0
    contrastive: int | None = None

    def sizes(self, setting: Setting, truth: Mapping[str, Any] | None = None) -> tuple[int, int]:
        """The numbers of episodes and of contrastive samples, once the trial is seen to suit the setting."""
        require_count("evaluation.seed", self.seed, 0)
        on_a_grid = min(_STEPS_ON_A_GRID, _NODE_UPDATES // setting.belief.width(setting.model))
        steps = on_a_grid if setting.belief.noise_free else _STEPS_ON_PARTICLES
        fewest = max(_FEWEST, min(_USUAL_FEWEST, _MOST_STEPS // setting.horizon))
        usual = max(fewest, steps // max(_SHORTEST_HORIZON, setting.horizon))
        episodes = require_count(
            "evaluation.episodes", usual if self.episodes is None else self.episodes, 2, MAX_EPISODES
        )
        return episodes, self._samples(setting, bool(truth))

    def _samples(self, setting: Setting, truth_is_fixed: bool) -> int:
        obstacle = None
        if truth_is_fixed:
            obstacle = "on average over the prior, but the truth is fixed"
        elif not isinstance(setting.goal, Information):
            obstacle = f"gained, but the goal is {setting.goal.name}"
        elif setting.model.earlier:
            obstacle = "from fresh draws of the prior, but the campaign starts from earlier rows"
        samples = self.contrastive
        if samples is None:
            samples = 0 if obstacle else setting.model.problem.default_contrastive
        if setting.model.parameters.has_nuisance:
            obstacle = "about all parameters, but this problem names parameters of interest"
        if require_count("evaluation.contrastive", samples, 0) and obstacle:
            raise StopwiseError(f"evaluation.contrastive={samples} bounds the information {obstacle}: set it to 0.")
        return samples
