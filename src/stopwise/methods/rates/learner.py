"""The default method under error rates: fitted Q-iteration on the Lagrangian, with multipliers that move as it learns.

Each iteration has three parts:

1. Simulate episodes from an even mixture of the prior and the truths, so that a truth in the prior's tail is seen.
2. Move the multipliers towards those under which these episodes just hold the rates.
3. Regress the critic on λ-returns of the latest episodes, valued at the new multipliers.

After the last, the multipliers are calibrated on fresh episodes, and the rates are verified on others.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.mixins import arguments_of
from stopwise.goals.rates import RatedDecision
from stopwise.methods.base import Plan
from stopwise.methods.curriculum import Curriculum
from stopwise.methods.learner import Learner, set_rate
from stopwise.methods.rates.calibration import CONFIDENCE, Calibration, Errors, nearest_errors, out_of_reach
from stopwise.methods.rates.designer import Appraisal, Evidence, LagrangianCritic, candidate_designs
from stopwise.methods.rates.episodes import Sample, Steps, sample
from stopwise.model.rewards import has_rewards
from stopwise.model.safety import has_risk_limit
from stopwise.policy.stopping import Fixed, Threshold
from stopwise.process.episodes import join
from stopwise.process.state import DecisionProblem, State

# The default budget. The work of one step of one episode is counted in units of a few microseconds.
_ITERATIONS, _ITERATIONS_WITH_DESIGNS = 20, 32
_WORK_PER_ITERATION, _FEWEST_EPISODES, _MOST_EPISODES = 190_000, 128, 8192
_NODES_PER_UNIT, _PARTICLES_PER_UNIT, _POINTS_PER_UNIT, _CANDIDATES_PER_UNIT = 150, 15, 100, 30
_LEAST_WORK, _WORK_OF_RISKS = 3, 50
_THOROUGH = 0.5  # the least share of the default budget after which a failure is a refusal, and not a warning
_CRITIC_STEPS = 120
_MEMORY = 4  # iterations in the replay buffer

# Exploration. Temperatures are shares of the value scale.
_HOTTEST, _TEMPERATURE_RANGE = 2.0, 100.0  # The hottest is divided by the horizon.
_LEAST_EXPONENTIAL = 1e-9
_OVERRUN = 0.6  # the probability that an episode runs one more experiment where the policy would stop
_FULL_SHARE_DECAY, _LEAST_FULL_SHARE = 0.5, 0.05  # of the episodes that run to the horizon, which at first all do
_FULL_EVERY = 4  # Only every so many iterations keep that least share.

# Targets and regression.
_TRACE = 0.8  # λ
_TARGET_UPDATES = 2  # in each iteration
_LEAST_SPREAD = 1e-3  # of a control variate
_LARGEST_GRADIENT = 1.0

# The multipliers. A reach bounds the shifts of their logarithms.
_FIRST_STAKE = 0.3  # At first, errors at their limits would cost this share of the scale.
_LOWEST, _HIGHEST = -9.0, 7.0  # log multipliers, from their first values
_TRAINING_REACH, _LAST_DAMPING = 0.6, 0.2
_RIDGE_WITH_DESIGNS, _RIDGE_WITHOUT = 0.5, 0.05  # The designs respond to the multipliers too, unseen in one sample.
_LEAST_IMPORTANCE = 0.04  # A rate that costs less is lost in the critic's errors, and the designs would neglect it.
_SUSPECT = 2.0  # A log multiplier that has risen this far halfway through training suggests rates out of reach.
_TOLERATED_HALFWAY = 1.3  # By then, better designs may still divide the errors by this.

# Calibration and verification. Sizes are multiples of an iteration's episodes.
_ROUGH_SIZE, _MOST_ROUGH_ROUNDS = 8, 8
_CALIBRATION_SIZE = 48
_CALIBRATION_REACH, _WIDEST_REACH = 0.35, 1.2  # for the most important rate, and for the least
_NEARLY = 0.95  # A shift of this share of its reach has gone as far as it may.
_VERIFICATION_SIZES = 48, 48, 96  # Each is added only if the rates are still open.
_MARGIN = 4.0  # standard errors of calibration, by which it aims inside each limit
_LARGEST_MARGIN = 0.5  # as a share of the limit
_ATTEMPTS, _MARGIN_GROWTH = 2, 1.5


def budget_under_rates(decision_problem: DecisionProblem) -> tuple[int, int]:
    """The default numbers of iterations and of episodes in each. The latter also sets the size of calibration."""
    model, belief, objective = decision_problem.model, decision_problem.belief, decision_problem.objective
    assert isinstance(objective, RatedDecision)
    candidates = len(candidate_designs(model.designs, model.dtype))
    work = _LEAST_WORK + belief.width(model) / (_NODES_PER_UNIT if belief.noise_free else _PARTICLES_PER_UNIT)
    work = (work + objective.width / _POINTS_PER_UNIT) * (1 if decision_problem.timing.is_immediate else 2)
    work += candidates / (1 if has_rewards(model) or has_risk_limit(model) else _CANDIDATES_PER_UNIT)
    work += _WORK_OF_RISKS * has_risk_limit(model)
    episodes = int(_WORK_PER_ITERATION / (work * decision_problem.horizon))
    iterations = _ITERATIONS if candidates == 1 else _ITERATIONS_WITH_DESIGNS
    return iterations, max(_FEWEST_EPISODES, min(_MOST_EPISODES, episodes))


class _Transitions(NamedTuple):
    """S states, each with the experiment that followed it."""

    stage: Tensor
    inputs: Tensor
    known: Evidence
    choices: Tensor  # the candidate that was run, and the critic's best, [S, 2]
    immediate: Tensor  # their costs and expected rewards, [S, 2]
    before: Evidence  # with all the readings before this one
    after: Evidence  # with this one too
    controls: Tensor  # control variates of mean zero, [S, J]
    sequel: Tensor  # the row of the next state among `_Transitions`, or else -1
    was_run: Tensor  # if not, the episode was ended here, and the fields after `immediate` mean nothing


def _prior_weight(evidence: Evidence) -> Tensor:
    """The importance weight [B] of a history under the prior, if it was drawn from the mixture."""
    return 1 / (1 + evidence.ratios.sum(1))


class RatesLearner(Learner):
    designer: LagrangianCritic
    closing_work = 60

    def __init__(self, plan: Plan, learning_rate: float, critic_steps: int | None, batch_size: int) -> None:
        if isinstance(plan.stopping, Threshold) or type(plan.curriculum) is not Curriculum:
            raise StopwiseError(
                "Under rates, a policy stops by its errors' multipliers or after a fixed number of experiments, and "
                "learns without a curriculum: use stopping=value or fixed, and curriculum=none."
            )
        super().__init__(plan, LagrangianCritic(plan.decision_problem, plan.network))
        self.objective, self.horizon = self.designer.objective, plan.decision_problem.horizon
        self.learning_rate, self.batch_size = learning_rate, batch_size
        self.critic_steps = critic_steps or _CRITIC_STEPS
        self.own_optimizers = [torch.optim.Adam(self.designer.parameters(), learning_rate, fused=True)]
        # Only a training of about the usual size shows that better designs or stops are not to be had.
        iterations, episodes = budget_under_rates(plan.decision_problem)
        self.is_thorough = min(plan.iterations / iterations, plan.episodes / episodes) >= _THOROUGH
        self._set_scales()
        self.first_multipliers = (_FIRST_STAKE * self.designer.scale / self.objective.allowed.float()).log()
        self.first_multipliers -= math.log(len(self.objective.rates))
        self.designer.move_multipliers(self.first_multipliers, for_designs=True)

    @torch.no_grad()
    def _set_scales(self) -> None:
        designer, problem = self.designer, self.plan.decision_problem
        state, spent = State(problem, 1, self.plan.seed), 0.0
        for stage in range(self.horizon):  # The first experiment may be free although later ones are not.
            spent -= float(problem.price(designer.candidates, state.physical, stage).nanmean())
        if has_rewards(problem.model):
            mean, sd = designer.rewards(state)
            spent += self.horizon * float(mean.abs().nanmean() + sd.nanmean())
            designer.best_reward.fill_(float((mean + sd).nan_to_num(0).max().clamp(min=0)))
        designer.scale.fill_(spent + self.objective.has_regret)
        if not designer.scale > 0:
            raise StopwiseError(
                "No action ever pays more than another and the experiments are free, so every study that holds the "
                "rates is as good as any other. Give a cost, such as -1, to get the one with the fewest experiments."
            )

    @property
    def progress(self) -> float:
        return self.iteration / self.iterations

    def sample(self, size: float, purpose: str, reach: Tensor | float = 0.0, **straying: Any) -> Sample:
        """Fresh episodes, `size` times as many as an iteration's. The purpose names their random numbers."""
        stream, count = f"rates/{purpose}/{self.plan.seed}/{self.iteration}", int(size * self.plan.episodes)
        found = sample(self.designer, self.plan.stopping, self.plan.seed, count, stream, reach, **straying)
        self.episodes_simulated += found.episodes
        return found

    def iterate(self) -> dict[str, float]:
        designer = self.designer
        set_rate(self.own_optimizers[0], self.learning_rate * (1 + math.cos(math.pi * self.progress)) / 2)
        has_designs = len(designer.candidates) > 1
        if self.iteration == 0 and not has_designs:
            self.require_reachable()
        elif (
            self.iteration == self.iterations // 2
            and (designer.log_multipliers - self.first_multipliers).max() > _SUSPECT
        ):
            self.require_reachable(_TOLERATED_HALFWAY)

        episodes = self.sample(1, "training", _TRAINING_REACH, choose=self.explore, goes_on=self.goes_on)
        assert episodes.steps is not None
        calibration, latest = Calibration(designer, episodes), self.transitions(episodes.steps)
        metrics = self.summarise_sample(calibration)
        if self.iteration == 0:
            designer.scale_inputs.fit(latest.inputs)
        else:
            ridge = _RIDGE_WITH_DESIGNS if has_designs else _RIDGE_WITHOUT
            shifts = calibration.solve(self.objective.allowed, *self.bounds(_TRAINING_REACH), ridge)
            shifts = calibration.next_shifts(shifts, self.objective.allowed)
            designer.move_multipliers(shifts * (1 - (1 - _LAST_DAMPING) * self.progress), for_designs=True)
            if has_designs:
                designer.move_multipliers((_LEAST_IMPORTANCE / self.importance()).log().clamp(min=0), for_designs=True)

        self.replay = [*self.replay, _flattened(latest)][-_MEMORY:]
        data = _joined(self.replay)
        losses = [self.fit_critic(data, -(-self.critic_steps // _TARGET_UPDATES)) for _ in range(_TARGET_UPDATES)]
        if self.iteration + 1 == self.iterations:
            self.settle()
        return metrics | {"critic_loss": losses[-1]}

    def importance(self) -> Tensor:
        """What each rate's error costs at its limit, as a share of the dearest one's, [R]."""
        prices = self.designer.log_multipliers.exp() * self.objective.allowed.float()
        return prices / prices.max()

    def bounds(self, reach: Tensor | float) -> tuple[Tensor, Tensor]:
        """The least and the greatest shifts that keep within the reach, and within the multipliers' range."""
        room = self.first_multipliers - self.designer.log_multipliers
        return (room + _LOWEST).clamp(max=0).clamp(min=-reach), (room + _HIGHEST).clamp(min=0).clamp(max=reach)

    def summarise_sample(self, calibration: Calibration) -> dict[str, float]:
        """The usual curves, from the episodes that were drawn from the prior, and each rate's."""
        stops, sources, objective = calibration.sample.stops, calibration.sample.sources, self.objective
        rows = calibration.stops(self.designer.shifts)[sources - 1 :: sources]
        errors = calibration.errors(self.designer.shifts).mean.tolist()
        return {
            "reward": float(objective.earned(stops.utility[rows]).mean()),
            "stop_stage": float(stops.stage[rows].float().mean()),
            "stop_probability": 1.0,
            "unreliable_posteriors": float(stops.unreliable[rows].float().mean()),
        } | {f"rate_{at}": objective.rates[at].probability(error) for at, error in enumerate(errors)}

    # Exploration.

    def explore(self, appraisal: Appraisal) -> Tensor:
        """Boltzmann exploration by the Gumbel-max trick, at log-uniform temperatures that fall as training goes on."""
        hottest = _HOTTEST / self.horizon * (1 - self.progress) ** 2 * appraisal.value_scale
        temperature = hottest * _TEMPERATURE_RANGE ** -torch.rand_like(hottest)
        return (appraisal.gains + temperature[:, None] * _gumbel_like(appraisal.gains)).argmax(1)

    def goes_on(self, episodes: Tensor) -> Tensor:
        full_share = max(_FULL_SHARE_DECAY**self.iteration, _LEAST_FULL_SHARE * (self.iteration % _FULL_EVERY == 0))
        return (torch.rand(len(episodes)) < _OVERRUN) | (episodes < int(full_share * self.plan.episodes))

    # Learning.

    def transitions(self, steps: Steps) -> _Transitions:
        """The experiments between the states. A state at which an episode was ended serves only as a sequel.

        The control variates are the changes in each source's share of the mixture, and those in the posterior mean.
        """
        order = (steps.episode * (self.horizon + 1) + steps.stage).argsort()
        is_followed = steps.episode[order[1:]] == steps.episode[order[:-1]]
        following = torch.full_like(order, -1).index_put((order[:-1][is_followed],), order[1:][is_followed])
        rows = (~steps.is_final).nonzero()[:, 0]
        places = torch.full_like(order, -1).index_put((rows,), torch.arange(len(rows)))
        was_run, after = following[rows] >= 0, following[rows]

        weight = _prior_weight(steps.known)[:, None]
        shares = torch.cat([weight, weight * steps.known.ratios], 1)
        spread = (shares[rows] * (1 - shares[rows])).clamp(min=0).sqrt() + _LEAST_SPREAD
        moves = weight[after] * (steps.mean[after] - steps.mean[rows]) / (steps.sd[rows] + _LEAST_SPREAD)
        controls = torch.cat(
            [(shares[after] - shares[rows]) / spread, moves / (weight[rows].sqrt() + _LEAST_SPREAD)], 1
        )
        seen = steps.stage[rows], steps.inputs[rows], steps.known.rows(rows), steps.choices[rows], steps.immediate[rows]
        informed = steps.informed.rows(rows), steps.informed.rows(after)
        return _Transitions(*seen, *informed, controls, places[after].where(was_run, -1), was_run)

    @torch.no_grad()
    def targets(self, data: _Transitions, features: Tensor, weights: Tensor) -> Tensor:
        """The λ-returns of the experiments that were run less their immediate part, weighted, [S].

        An experiment's own reward is what it saves of the loss of the action that led before it. That has the same mean
        as the change in the terminal value, and far less noise. Later steps have their control variates taken out.
        """
        designer, multipliers = self.designer, self.designer.log_multipliers
        hidden, weight = designer.trunk(features), _prior_weight(data.known) / designer.scale
        run, best = (weights * designer.share(hidden, each) for each in data.choices.unbind(1))
        gain = best + weight * data.immediate[:, 1]
        going_on = ~self.plan.stopping.stops(gain, gain, data.stage)
        explained = weights.sqrt() * (designer.controls(hidden) * data.controls).sum(1)

        leader, losses = designer.losses(data.before, multipliers).argmin(1), designer.losses(data.after, multipliers)
        saved = losses.gather(1, leader[:, None])[:, 0] - losses.amin(1)
        if self.objective.rule:  # Payoffs that read the state change even if the action does not.
            before, after = (
                each.best - each.shortfalls.gather(1, leader[:, None])[:, 0] for each in (data.before, data.after)
            )
            saved = saved + after - before
        returns = saved * _prior_weight(data.after) / designer.scale
        onward = torch.zeros(len(returns) + 1)  # what a state adds to the return before it. The last stands for none
        by_stage = data.stage.argsort(stable=True).split(data.stage.bincount().tolist())
        for rows in reversed(by_stage):
            returns[rows] += onward[data.sequel[rows]]
            error = (returns[rows] - explained[rows] - run[rows]).where(data.was_run[rows], 0)
            onward[rows] = going_on[rows] * (gain[rows] + _TRACE * error)
        return returns

    def fit_critic(self, data: _Transitions, steps: int) -> float:
        """Weighted least squares for the share of the value scale, and for the control variates' coefficients."""
        designer, optimizer = self.designer, self.own_optimizers[0]
        stakes, value_scale = designer.stakes(data.inputs, data.known, designer.log_multipliers)
        features, weights = (
            designer.joined(data.inputs, stakes),
            value_scale * _prior_weight(data.known) / designer.scale,
        )
        roots, rows = weights.sqrt(), data.was_run.nonzero()[:, 0]
        targets, total = self.targets(data, features, weights) / roots, 0.0
        # A state in which little is at stake has little weight, so it is seldom drawn.
        batches = rows[torch.multinomial(roots[rows], steps * self.batch_size, True)].view(steps, -1)
        for batch in batches:
            hidden, root = designer.trunk(features[batch]), roots[batch]
            explained = (designer.controls(hidden) * data.controls[batch]).sum(1)
            errors = root * designer.share(hidden, data.choices[batch, 0]) + explained - targets[batch]
            loss = (errors.square() / root).sum() / root.sum()
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(designer.parameters(), _LARGEST_GRADIENT)
            optimizer.step()
            total += float(loss.detach())
        return total / steps

    # After training.

    def require_reachable(self, tolerance: float = 1.0) -> None:
        """Refuse rates that neither random designs nor the critic's can hold, even in studies of the greatest size."""
        has_designs = len(self.designer.candidates) > 1
        if has_designs and not self.is_thorough:
            return
        stopping = Fixed() if self.plan.stopping.by_value else self.plan.stopping
        count, stream, found = _ROUGH_SIZE * self.plan.episodes, f"rates/reach/{self.plan.seed}", []
        for choose in [_at_random, None] if has_designs else [None]:
            longest = sample(self.designer, stopping, self.plan.seed, count, stream, choose=choose)
            if (errors := nearest_errors(self.objective, longest, tolerance)) is None:
                return
            found.append(errors)
        size = int(longest.stops.stage.max())
        study = f"with {size} experiment{'s' * (size != 1)}{' at the best designs that training found' * has_designs}"
        raise out_of_reach(
            self.objective, min(found, key=Tensor.sum), f"No rule holds these rates {study}. The nearest"
        )

    @torch.no_grad()
    def settle(self) -> None:
        """Calibrate, verify, and give the designer a goal that has the multipliers and what they achieved."""
        objective, designer = self.objective, self.designer
        for attempt in range(_ATTEMPTS):
            self.calibrate(_MARGIN * _MARGIN_GROWTH**attempt, attempt)
            errors = self.verify(attempt)
            low, high = errors.interval()
            if (high <= objective.allowed).all():
                break
            self.require_reachable()
        if (low > objective.allowed).any() and self.is_thorough:
            raise out_of_reach(objective, errors.mean, "Training found no policy that holds these rates. Its nearest")
        figures = zip(objective.rates, errors.mean.clamp(max=1).tolist(), low.tolist(), high.tolist(), strict=True)
        achieved = [
            objective.achievement(rate, mean, (lo, hi), errors.episodes, CONFIDENCE) for rate, mean, lo, hi in figures
        ]
        multipliers = objective.unit * (designer.log_multipliers + designer.shifts).double().exp()
        self._adopt(objective.settled(multipliers.tolist(), achieved))

    def calibrate(self, margin: float, attempt: int) -> None:
        """Aim `margin` standard errors inside each limit.

        Small samples first bring the critic's own multipliers near, since the stops follow a shift only to first order.
        The designs follow only a multiplier that rises as far as it may: stops alone cannot then hold its rate.
        """
        designer, allowed = self.designer, self.objective.allowed

        def best_shifts(size: int, purpose: str) -> tuple[Tensor, Tensor, Tensor]:
            """The best shifts on a fresh sample, those to go on from, and their reach."""
            reach = (_CALIBRATION_REACH / self.importance().sqrt()).clamp(max=_WIDEST_REACH)
            calibration = Calibration(designer, self.sample(size, purpose, reach))
            spread = calibration.errors(designer.shifts).spread(_CALIBRATION_SIZE / size)
            aims = allowed - torch.minimum(margin * spread, _LARGEST_MARGIN * allowed)
            shifts = calibration.within(aims, *self.bounds(reach))
            return shifts, calibration.next_shifts(shifts, aims), reach

        designer.move_multipliers(designer.shifts, for_designs=False)
        designer.shifts.zero_()
        for turn in range(_MOST_ROUGH_ROUNDS):
            _, shifts, reach = best_shifts(_ROUGH_SIZE, f"rough/{attempt}/{turn}")
            designer.move_multipliers(shifts, for_designs=False)
            if (is_short := shifts > _NEARLY * reach).any():
                designer.design_multipliers[is_short] = designer.log_multipliers[is_short]
            elif (shifts.maximum(-shifts * self.importance()) < reach / 2).all():
                break
        designer.shifts.copy_(best_shifts(_CALIBRATION_SIZE, f"calibration/{attempt}")[0])

    def verify(self, attempt: int) -> Errors:
        """The errors on fresh episodes. More are added while a rate is still open."""
        parts, allowed = [], self.objective.allowed
        for turn, size in enumerate(_VERIFICATION_SIZES):
            episodes = self.sample(size, f"verification/{attempt}/{turn}")
            parts.append(Calibration(self.designer, episodes).errors(torch.zeros_like(self.designer.shifts)))
            errors = Errors.pooled(parts)
            if (errors.interval()[1] <= allowed).all() or (errors.mean > allowed).any():
                break
        return errors

    def _adopt(self, goal: RatedDecision) -> None:
        self.designer.decision_problem = replace(self.plan.decision_problem, goal=goal)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"goal": arguments_of(self.designer.decision_problem.goal)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._adopt(RatedDecision(**snapshot["goal"]))


def _gumbel_like(values: Tensor) -> Tensor:
    return -torch.empty_like(values).exponential_().clamp_(min=_LEAST_EXPONENTIAL).log()


def _at_random(appraisal: Appraisal) -> Tensor:
    """Any of the allowed candidates, [B]."""
    return _gumbel_like(appraisal.gains).where(appraisal.gains.isfinite(), -math.inf).argmax(1)


def _flattened(transitions: _Transitions) -> dict[str, Tensor]:
    """The transitions as a checkpoint can hold them."""
    flat: dict[str, Tensor] = {}
    for name, value in transitions._asdict().items():
        flat |= {f"{name}.{k}": v for k, v in value._asdict().items()} if isinstance(value, Evidence) else {name: value}
    return flat


def _joined(replay: list[dict[str, Tensor]]) -> _Transitions:
    """The transitions of several iterations as one."""
    parts, first = [], 0
    for part in replay:
        parts.append(part | {"sequel": (part["sequel"] + first).where(part["sequel"] >= 0, -1)})
        first += len(part["sequel"])
    flat = join(parts, torch.cat, 0)
    fields: dict[str, Any] = {
        name: flat[name] if name in flat else Evidence(*(flat[f"{name}.{k}"] for k in Evidence._fields))
        for name in _Transitions._fields
    }
    return _Transitions(**fields)
