"""How hard to search."""

from dataclasses import dataclass, replace

from stopwise.process.state import DecisionProblem

# The settings of the estimator of an experiment's gain.


LEAST_GAIN = 1e-6  # share of a standing's scale that single precision can show. An experiment never loses on average


@dataclass(frozen=True)
class Accuracy:
    """How finely to estimate a gain."""

    draws: int  # from the posterior
    nodes: int  # readings that stand for the predictive distribution
    groups: int  # with a nuisance: values of the parameters of interest
    members: int  # and draws of the nuisance at each
    afresh: bool = False  # whether the draws are worth more work than picking among particles
    reweighted: bool = False  # whether they come by importance sampling, free of the belief's errors and into the tails
    final: bool = False  # whether it is a figure to report: in double precision, and with nothing added to break ties


SCREENING_ACCURACY = Accuracy(draws=16, nodes=8, groups=4, members=6)  # to pick out promising designs among many
STOP_SCREENING_ACCURACY = Accuracy(
    draws=24, nodes=12, groups=4, members=8
)  # the same, where a rare reading may be what pays
AUDIT_SCREENING_ACCURACY = replace(STOP_SCREENING_ACCURACY, draws=48)
CRITIC_ACCURACY = Accuracy(draws=32, nodes=20, groups=6, members=12)  # what a critic reads
GREEDY_ACCURACY = Accuracy(draws=64, nodes=20, groups=8, members=12)
FINALIST_ACCURACY = Accuracy(draws=256, nodes=32, groups=20, members=48)  # to settle a few finalists
STOP_FINALIST_ACCURACY = Accuracy(draws=512, nodes=48, groups=24, members=64, afresh=True)
# On importance samples, for real data. The last are the steps by which one gain is refined.
LIVE_SCREENING_ACCURACY = Accuracy(draws=256, nodes=16, groups=8, members=16, reweighted=True)
LIVE_ACCURACY = Accuracy(draws=512, nodes=32, groups=16, members=32, reweighted=True)
LIVE_FINALIST_ACCURACY = Accuracy(draws=2048, nodes=64, groups=32, members=64, reweighted=True)
REFINEMENTS = [
    Accuracy(draws=2048, nodes=64, groups=32, members=64, reweighted=True, final=True),
    Accuracy(draws=8192, nodes=128, groups=64, members=128, reweighted=True, final=True),
    Accuracy(draws=32768, nodes=256, groups=128, members=256, reweighted=True, final=True),
    Accuracy(draws=65536, nodes=512, groups=128, members=512, reweighted=True, final=True),
]

_GENEROUS = 3  # times the draws where they are needed, past two parameters, or cheap, for a yes/no outcome
_KEEN_ON_YES_NO = 8
_FIRST_STAGE = 16  # times the draws, where one search serves every episode
_FIRST_LANES = 3
_MOST_DRAWS = 4096


@dataclass(frozen=True)
class Effort:
    """Counts marked * are for each dimension of the design."""

    accuracy: Accuracy | None  # of the gains that are scored; None does without them
    spread: int  # * candidates over the whole space
    proposals: int  # posterior draws handed to the problem's `propose`
    pool: int  # * candidates that are screened first
    screening: Accuracy  # of their gains
    shortlist: int  # the best of the pool, which join the candidates
    lanes: int  # climbs, from as many of the best candidates
    moves: int  # * small steps in each round of a climb
    rounds: int  # * the most; 0 is a single round
    patience: int  # rounds without progress that end a climb
    finalists: int  # the best candidates, whose gains are estimated again
    judging: Accuracy  # of their gains


TRAINING_SEARCH = Effort(
    accuracy=CRITIC_ACCURACY,
    spread=3,
    proposals=4,
    pool=0,
    screening=SCREENING_ACCURACY,
    shortlist=0,
    lanes=1,
    moves=2,
    rounds=0,
    patience=1,
    finalists=0,
    judging=FINALIST_ACCURACY,
)
PILOT_SEARCH = replace(TRAINING_SEARCH, pool=32, shortlist=3)
DEPLOYMENT_SEARCH = replace(PILOT_SEARCH, proposals=8, shortlist=4, moves=3, rounds=3, patience=2)
GREEDY_SEARCH = replace(DEPLOYMENT_SEARCH, accuracy=GREEDY_ACCURACY, spread=0, shortlist=6, finalists=2)
STOP_CHECK_SEARCH = replace(
    GREEDY_SEARCH,
    pool=128,
    screening=STOP_SCREENING_ACCURACY,
    shortlist=12,
    lanes=2,
    rounds=5,
    patience=3,
    finalists=4,
    judging=STOP_FINALIST_ACCURACY,
)
LIVE_SEARCH = replace(
    STOP_CHECK_SEARCH, screening=LIVE_SCREENING_ACCURACY, accuracy=LIVE_ACCURACY, judging=LIVE_FINALIST_ACCURACY
)
AUDIT_SEARCH = replace(
    STOP_CHECK_SEARCH,
    pool=1024,
    screening=AUDIT_SCREENING_ACCURACY,
    shortlist=48,
    lanes=6,
    moves=8,
    rounds=12,
    patience=4,
    finalists=16,
)


def patient(effort: Effort) -> Effort:
    """For the first design, where one search serves every episode."""
    lanes = max(effort.lanes, _FIRST_LANES) if effort.rounds else effort.lanes
    return replace(effort, lanes=lanes, rounds=2 * effort.rounds, patience=2 * effort.patience)


def scaled(accuracy: Accuracy, decision_problem: DecisionProblem, is_shared: bool) -> Accuracy:
    """The accuracy with more draws where they are needed or cheap."""
    model, fine = decision_problem.model, accuracy.draws >= FINALIST_ACCURACY.draws
    if accuracy.reweighted:
        return accuracy
    if accuracy == SCREENING_ACCURACY:
        multiple = 1
    elif accuracy in (STOP_SCREENING_ACCURACY, AUDIT_SCREENING_ACCURACY):
        multiple = _KEEN_ON_YES_NO if model.one_yes_no else 1
    else:
        multiple = _GENEROUS if model.parameters.size > 2 or model.one_yes_no else 1
    if is_shared:
        multiple = (
            _GENEROUS * multiple
            if accuracy in (SCREENING_ACCURACY, STOP_SCREENING_ACCURACY, AUDIT_SCREENING_ACCURACY)
            else _FIRST_STAGE
        )
    noisy_groups = fine and model.parameters.has_nuisance and not decision_problem.belief.noise_free
    return replace(
        accuracy,
        draws=min(accuracy.draws * multiple, _MOST_DRAWS),
        members=accuracy.members * (_GENEROUS if noisy_groups or multiple >= _GENEROUS else 1),
        afresh=accuracy.afresh or noisy_groups or (fine and is_shared),
    )
