"""How accurately to estimate a gain, and how hard to search for a design, for each use.

A search screens many designs roughly, scores the promising ones, improves the best by local search, and may estimate a
few finalists again. An `Effort` sets the size of each step, and an `Accuracy` that of each estimate.
"""

import functools
from dataclasses import dataclass, replace

from stopwise.process.state import DecisionProblem

# The least gain that is reported, as a share of the terminal value's scale. An experiment never loses on average, and
# single precision cannot show less.
LEAST_GAIN = 1e-6

_MORE_DRAWS = 3  # Times the draws where they are needed (over two parameters) or cheap (a yes/no outcome).
_MORE_DRAWS_FOR_YES_NO_STOPS = 8  # Times the draws that screen designs before a stop, for a yes/no outcome.
_FIRST_STAGE_DRAWS = 16  # Times the draws at the first stage, where one search serves every episode.
_FIRST_STAGE_STARTS = 3  # The fewest local searches at that stage.
_MOST_DRAWS = 4096
_TABLE_SHORTLIST = 3  # The designs from a likelihood table that are scored, whatever the effort.


@dataclass(frozen=True)
class Accuracy:
    """How finely to estimate a gain.

    Attributes:
        draws: the points that stand for each posterior.
        nodes: the quadrature nodes that stand for the predictive distribution.
        groups: with nuisance parameters, the values of the parameters of interest (the outer sample).
        members: the draws of the nuisance parameters at each of those values (the inner sample).
        afresh: whether particles are moved to give new draws, and not merely resampled.
        reweighted: whether the points are importance samples of the exact posterior. These are free of the belief's
            errors, and reach into the tails.
        final: whether the gain is a figure to report: in double precision, and with nothing added to break ties.
    """

    draws: int
    nodes: int
    groups: int
    members: int
    afresh: bool = False
    reweighted: bool = False
    final: bool = False


# Picks out the promising designs among many.
SCREENING_ACCURACY = Accuracy(draws=16, nodes=8, groups=4, members=6)
# The same before a stop, where a rare reading may be all that makes an experiment pay.
STOP_SCREENING_ACCURACY = Accuracy(draws=24, nodes=12, groups=4, members=8)
# The same in an audit, which has few episodes and so can afford more draws.
AUDIT_SCREENING_ACCURACY = replace(STOP_SCREENING_ACCURACY, draws=48)
# The gains that a critic reads, in training and in use. A saved critic is right only on top of these.
CRITIC_ACCURACY = Accuracy(draws=32, nodes=20, groups=6, members=12)
# The gains by which the greedy policy chooses, with no critic to correct them.
GREEDY_ACCURACY = Accuracy(draws=64, nodes=20, groups=8, members=12)
# The gain of an experiment that was run in training, where it stands for the realised one.
TARGET_ACCURACY = Accuracy(draws=128, nodes=24, groups=8, members=12)
# Settles which of a few finalists is best.
FINALIST_ACCURACY = Accuracy(draws=256, nodes=32, groups=20, members=48)
# The same where the finalists decide a stop.
STOP_FINALIST_ACCURACY = Accuracy(draws=512, nodes=48, groups=24, members=64, afresh=True)
# The three steps of a search on real data: screening, scoring and the finalists.
LIVE_SCREENING_ACCURACY = Accuracy(draws=256, nodes=16, groups=8, members=16, reweighted=True)
LIVE_ACCURACY = Accuracy(draws=512, nodes=32, groups=16, members=32, reweighted=True)
LIVE_FINALIST_ACCURACY = Accuracy(draws=2048, nodes=64, groups=32, members=64, reweighted=True)
# A check of a reported gain on the reference posterior's own draws.
REVIEW_ACCURACY = Accuracy(draws=1024, nodes=64, groups=32, members=64, final=True)
# The steps by which one reported gain is refined, until two of them agree.
REFINEMENTS = [
    Accuracy(draws=2048, nodes=64, groups=32, members=64, reweighted=True, final=True),
    Accuracy(draws=8192, nodes=128, groups=64, members=128, reweighted=True, final=True),
    Accuracy(draws=32768, nodes=256, groups=128, members=256, reweighted=True, final=True),
    Accuracy(draws=65536, nodes=512, groups=128, members=512, reweighted=True, final=True),
]


@dataclass(frozen=True)
class Effort:
    """How hard to search. `spread`, `pool`, `moves` and `rounds` are counts for each dimension of the design.

    Attributes:
        accuracy: of the gains that are scored. With None, designs are scored without their gains.
        spread: the candidates that are spread evenly over the whole space.
        proposals: the posterior draws that are handed to the problem's `propose`.
        pool: the candidates that are screened first.
        screening: the accuracy of their gains.
        shortlist: how many of the pool's best join the candidates.
        starts: how many of the best candidates start a local search.
        moves: the small steps in each round of a local search.
        rounds: the most rounds. With 0 there is a single round, whatever the dimension.
        patience: the rounds without progress that end a local search.
        finalists: how many of the best candidates are estimated again.
        finalist_accuracy: the accuracy of those estimates.
        radius: the longest step in a local search's first round, in unit coordinates.
    """

    accuracy: Accuracy | None
    spread: int
    proposals: int
    pool: int
    screening: Accuracy
    shortlist: int
    starts: int
    moves: int
    rounds: int
    patience: int
    finalists: int
    finalist_accuracy: Accuracy
    radius: float = 0.5


# Each decision of a training episode, where the actor's suggestion is already close to the best design.
TRAINING_SEARCH = Effort(
    accuracy=CRITIC_ACCURACY,
    spread=3,
    proposals=4,
    pool=0,
    screening=SCREENING_ACCURACY,
    shortlist=0,
    starts=1,
    moves=2,
    rounds=0,
    patience=1,
    finalists=0,
    finalist_accuracy=FINALIST_ACCURACY,
)
# Pilot episodes, which have no actor, and training where the lighter search would miss too much.
PILOT_SEARCH = replace(TRAINING_SEARCH, pool=32, shortlist=3)
# A trained policy's decisions, in an evaluation or a campaign.
DEPLOYMENT_SEARCH = replace(PILOT_SEARCH, proposals=8, shortlist=4, moves=3, rounds=3, patience=2)
# The greedy policy's decisions.
GREEDY_SEARCH = replace(DEPLOYMENT_SEARCH, accuracy=GREEDY_ACCURACY, spread=0, shortlist=6, finalists=2)
# Before a stop, to make sure that no single experiment would still pay.
STOP_CHECK_SEARCH = replace(
    GREEDY_SEARCH,
    pool=128,
    screening=STOP_SCREENING_ACCURACY,
    shortlist=12,
    starts=2,
    rounds=5,
    patience=3,
    finalists=4,
    finalist_accuracy=STOP_FINALIST_ACCURACY,
)
# The same on importance samples, for a close call on real data.
LIVE_SEARCH = replace(
    STOP_CHECK_SEARCH,
    screening=LIVE_SCREENING_ACCURACY,
    accuracy=LIVE_ACCURACY,
    finalist_accuracy=LIVE_FINALIST_ACCURACY,
)
# The diagnostics' far wider search, which checks the others.
AUDIT_SEARCH = replace(
    STOP_CHECK_SEARCH,
    pool=1024,
    screening=AUDIT_SCREENING_ACCURACY,
    shortlist=48,
    starts=6,
    moves=8,
    rounds=12,
    patience=4,
    finalists=16,
)


def for_first_stage(effort: Effort) -> Effort:
    """A longer search for the first design, since one search then serves every episode."""
    starts = max(effort.starts, _FIRST_STAGE_STARTS) if effort.rounds else effort.starts
    return replace(effort, starts=starts, rounds=2 * effort.rounds, patience=2 * effort.patience)


def for_table(effort: Effort, spacing: float, is_plain: bool) -> Effort:
    """The search from a likelihood table, whose designs are screened at this `spacing` along each interval.

    The best of them is already close to an optimum. So the local search takes short steps and ends at its first
    failure, unless it may have to follow a constraint boundary or serves every episode.
    """
    effort = replace(effort, pool=max(effort.pool, 1), shortlist=max(effort.shortlist, _TABLE_SHORTLIST))
    return replace(effort, radius=spacing, patience=1) if is_plain else effort


def shared_out(accuracy: Accuracy, fantasies: int) -> Accuracy:
    """The accuracy in each of several fantasies, whose own sampling error leaves no use for the finest estimates."""
    if fantasies == 1 or accuracy.draws <= LIVE_ACCURACY.draws:
        return accuracy
    return replace(LIVE_ACCURACY, afresh=accuracy.afresh, reweighted=accuracy.reweighted, final=accuracy.final)


def adapted(accuracy: Accuracy, decision_problem: DecisionProblem, is_shared: bool) -> Accuracy:
    """The accuracy with more draws where they are needed or cheap."""
    model = decision_problem.model
    has_noisy_groups = model.parameters.has_nuisance and not decision_problem.belief.noise_free
    return _adapted(accuracy, model.one_yes_no, model.parameters.size, has_noisy_groups, is_shared)


@functools.cache
def _adapted(accuracy: Accuracy, is_yes_no: bool, dimensions: int, has_noisy_groups: bool, is_shared: bool) -> Accuracy:
    fine = accuracy.draws >= FINALIST_ACCURACY.draws
    if accuracy.reweighted:
        return accuracy
    if accuracy == SCREENING_ACCURACY:
        multiple = 1
    elif accuracy in (STOP_SCREENING_ACCURACY, AUDIT_SCREENING_ACCURACY):
        multiple = _MORE_DRAWS_FOR_YES_NO_STOPS if is_yes_no else 1
    else:
        multiple = _MORE_DRAWS if dimensions > 2 or is_yes_no else 1
    if is_shared:
        multiple = (
            _MORE_DRAWS * multiple
            if accuracy in (SCREENING_ACCURACY, STOP_SCREENING_ACCURACY, AUDIT_SCREENING_ACCURACY)
            else _FIRST_STAGE_DRAWS
        )
    noisy_groups = fine and has_noisy_groups
    return replace(
        accuracy,
        draws=min(accuracy.draws * multiple, _MOST_DRAWS),
        members=accuracy.members * (_MORE_DRAWS if noisy_groups or multiple >= _MORE_DRAWS else 1),
        afresh=accuracy.afresh or noisy_groups or (fine and is_shared),
    )
