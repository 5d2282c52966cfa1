"""What the gallery's studies share: simulated campaigns, an estimator that is independent of stopwise, and reports.

A campaign here has one design and one reading in each experiment. Arrays have a row for each campaign.
"""

import argparse
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special
from torch import Tensor

import stopwise

if TYPE_CHECKING:
    from stopwise.policy.policy import Policy

SEED = 0  # of training, and of the held-out truths and noise, which NumPy draws and training never sees
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"  # from Okabe and Ito's palette
STOPWISE = "stopwise"  # the policy's name in tables and legends
_FIGURE_INCHES, _DOTS_PER_INCH = (9.0, 3.6), 100
_PRIOR_SDS = 4.5  # how far a grid reaches on each side
_HEADROOM = 1.35  # A panel is made this much taller to hold its legend.
_BINS = 6  # of a curve against the truth

Array = TypeVar("Array", Tensor, np.ndarray)
# From the designs and readings so far to whether each campaign stops, and its next design.
Rule = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# From the numbers of some campaigns, and their designs so far, to the reading of each one's latest design.
Respond = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Campaigns(NamedTuple):
    """Designs and readings [campaigns, experiments]. Both are NaN after a campaign's end."""

    designs: np.ndarray
    readings: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.isfinite(self.designs).sum(1)

    @property
    def matched_size(self) -> int:
        """The size of a fixed plan that costs as much. It is rounded up, in the fixed plan's favour."""
        return math.ceil(self.sizes.mean())


def simulate(rule: Rule, respond: Respond, count: int, batch: int = 1) -> Campaigns:
    """Run campaigns side by side. The rule sees a batch's readings only once the whole batch has been started."""
    designs, readings, running = np.empty((count, 0)), np.empty((count, 0)), np.arange(count)
    while True:
        stage = designs.shape[1]
        stop, design = rule(designs[running], readings[running, : stage - stage % batch])
        running = running[~stop]
        if not len(running):
            return Campaigns(designs, readings)
        designs, readings = (np.c_[each, np.full(count, np.nan)] for each in (designs, readings))
        designs[running, stage] = design[~stop]
        readings[running, stage] = respond(running, designs[running])


def following(policy: "Policy") -> Rule:
    """The rule that asks the policy, once for each distinct history."""

    def rule(designs: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, rows, places = np.unique(np.c_[designs, readings], axis=0, return_index=True, return_inverse=True)
        decision = policy.decide(designs[rows, :, None], readings[rows, :, None])
        return decision.stop.numpy()[places.ravel()], decision.design[:, 0].numpy()[places.ravel()]

    return rule


def fixed(plan: Sequence[float] | np.ndarray) -> Rule:
    """The rule that runs these designs in turn, whatever the readings."""

    def rule(designs: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, stage = designs.shape
        return np.full(count, stage == len(plan)), np.full(count, plan[stage % len(plan)])

    return rule


class Grid(NamedTuple):
    """Bayes' rule by summation, in NumPy. It analyses the readings of every method alike.

    `log_likelihood` takes designs and readings [campaigns, 1], and gives [campaigns, nodes].
    """

    nodes: np.ndarray  # [parameters, nodes]
    log_prior: np.ndarray
    log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def weights(self, designs: np.ndarray, readings: np.ndarray) -> np.ndarray:
        log_weights = np.tile(self.log_prior, (len(designs), 1))
        for design, reading in zip(designs.T, readings.T, strict=True):
            ran = np.isfinite(design)
            log_weights[ran] += self.log_likelihood(design[ran, None], reading[ran, None])
        return special.softmax(log_weights, axis=1)

    def means(self, designs: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The posterior means, [parameters, campaigns]."""
        return self.nodes @ self.weights(designs, readings).T

    def mean_and_sd(self, designs: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the first parameter's posterior."""
        weights = self.weights(designs, readings)
        mean = weights @ self.nodes[0]
        return mean, np.sqrt(weights @ self.nodes[0] ** 2 - mean**2)

    def information(self, designs: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Each posterior's KL divergence from the prior, in nats."""
        return special.rel_entr(self.weights(designs, readings), special.softmax(self.log_prior)).sum(1)


def product(*axes: np.ndarray) -> np.ndarray:
    """Every combination of the axes' values, [axes, combinations]."""
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))


def normal_nodes(priors: Sequence[tuple[float, float]], counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """A grid's nodes and log prior, for independent normal parameters with these means and sds."""
    scores = product(*(np.linspace(-_PRIOR_SDS, _PRIOR_SDS, count) for count in counts))
    means, sds = np.transpose(priors)[..., None]
    return means + sds * scores, -(scores**2).sum(0) / 2


def normal_draws(priors: Sequence[tuple[float, float]], count: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Held-out truths [parameters, count] from such priors, and standard normal noise [count, horizon]."""
    random = np.random.default_rng(SEED)
    return np.array([random.normal(*prior, count) for prior in priors]), random.normal(size=(count, horizon))


def rms(errors: np.ndarray) -> np.ndarray:
    """Values whose mean is the root mean square error, and whose standard error is its own, by the delta method."""
    root = np.sqrt(np.mean(errors**2))
    return root / 2 + errors**2 / (2 * root)


def standard_error(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1) / np.sqrt(len(values)))


def with_error(mean: float, error: float) -> str:
    """The mean, to the first digit of its standard error, or to the second if the first is 1 or 2."""
    if np.isclose(error, 0):
        return f"{mean:,.4g}"
    digits = max(0, -math.floor(math.log10(error / 3)))
    return f"{mean:,.{digits}f} ± {error:,.{digits}f}"


def table(rows: Mapping[str, Mapping[str, np.ndarray | str]], corner: str = "Method") -> str:
    """A Markdown table. An array stands for its mean and standard error."""

    def cell(values: np.ndarray | str) -> str:
        return values if isinstance(values, str) else with_error(values.mean(), standard_error(values))

    columns = list(next(iter(rows.values())))
    lines = [[corner, *columns], *([name, *(cell(row[each]) for each in columns)] for name, row in rows.items())]
    header, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([header, "|---" * len(lines[0]) + "|", *body])


def paired(rows: Mapping[str, Mapping[str, np.ndarray]], column: str, title: str) -> dict[str, dict[str, Any]]:
    """The rows, with a last column for each one's difference from the policy, campaign by campaign."""
    own = rows[STOPWISE][column]
    return {name: {**row, title: "–" if name == STOPWISE else row[column] - own} for name, row in rows.items()}


def error_table(
    campaigns: Mapping[str, Campaigns], errors: Mapping[str, np.ndarray], size: str, error: str, batch: int = 1
) -> str:
    """Each method's number of experiments and root mean square error, under the headings `size` and `error`.

    If the policy works in batches, the table has its rounds too. The other methods are fixed plans, and take one.
    """
    rows = {}
    for name, each in errors.items():
        sizes = campaigns[name].sizes
        rounds = np.ceil(sizes / batch) if name == STOPWISE else np.ones(len(sizes))
        rows[name] = {size: sizes} | ({"Rounds": rounds} if batch > 1 else {}) | {error: rms(each)}
    return table(paired(rows, error, "Error minus the policy's"))


def two_panels() -> tuple[Figure, Axes, Axes]:
    figure = Figure(figsize=_FIGURE_INCHES, dpi=_DOTS_PER_INCH, layout="constrained")
    left, right = figure.subplots(1, 2)
    for panel in left, right:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=COLOURS)
    return figure, left, right


def legend(panel: Axes, **placement: Any) -> None:
    panel.legend(frameon=False, fontsize="small", **placement)


def legend_above(panel: Axes) -> None:
    panel.set_ylim(0, _HEADROOM * panel.get_ylim()[1])
    legend(panel, loc="upper center")


def draw_rounds(panel: Axes, campaigns: Campaigns, batch: int, row: int = 0) -> None:
    """One campaign's readings against its designs, in a colour for each batch."""
    for number, start in enumerate(range(0, campaigns.sizes[row], batch), 1):
        panel.scatter(*(each[row, start : start + batch] for each in campaigns), alpha=0.75, label=f"Round {number}")


def draw_errors(panel: Axes, truths: np.ndarray, errors: Mapping[str, np.ndarray], **labels: str) -> None:
    """Each method's root mean square error against the truth, in bins that hold equal numbers of campaigns."""
    bins = np.array_split(np.argsort(truths), min(_BINS, len(truths) // 2))
    centres = [truths[rows].mean() for rows in bins]
    for name, each in errors.items():
        values = [rms(each[rows]) for rows in bins]
        heights, bars = list(map(np.mean, values)), list(map(standard_error, values))
        panel.errorbar(centres, heights, bars, marker="o", markersize=4, elinewidth=0.7, label=name)
    panel.set(**labels)
    legend_above(panel)


def train(problem: stopwise.Problem, **options: Any) -> tuple["Policy", float]:
    """A policy, and the processor seconds that its training took."""
    start = time.process_time()
    policy = stopwise.train(problem, seed=SEED, **options)
    return policy, time.process_time() - start


def training_times(method: str, *seconds: float) -> str:
    times = " and ".join(", ".join(f"{each:.1f}" for each in seconds).rsplit(", ", 1))
    return f'Training with `method="{method}"` took {times} processor seconds.'


def caption(episodes: str, method: str, *seconds: float) -> str:
    return (
        f"The results are from {episodes}, with seed {SEED}, ± one standard error. {training_times(method, *seconds)}"
    )


class MissingData(Exception):
    """A study needs a file that is not shipped."""


class Report(NamedTuple):
    paragraphs: list[str]  # in Markdown
    figure: Figure

    @property
    def text(self) -> str:
        return "\n\n".join(self.paragraphs)


def run(study: Callable[..., Report], description: str | None, **flags: Mapping[str, Any]) -> None:
    """A study's command line. Each of `flags` is an argument of the study, with its settings for argparse."""
    parser = argparse.ArgumentParser(description=description, argument_default=argparse.SUPPRESS)
    parser.add_argument("--picture", type=Path, help="where to save the picture")
    for name, settings in flags.items():
        parser.add_argument(f"--{name}", **settings)
    options = vars(parser.parse_args())
    picture = options.pop("picture", None)
    try:
        report = study(**options)
    except (MissingData, OSError) as error:
        parser.error(str(error))
    print(report.text)
    if picture:
        report.figure.savefig(picture)


def _two_or_more(text: str) -> int:
    if not text.isdigit() or int(text) < 2:
        raise argparse.ArgumentTypeError("a standard error needs a whole number of 2 or more")
    return int(text)


EPISODES_FLAG = {"type": _two_or_more, "help": "the number of campaigns on which the methods are compared"}
ITERATIONS_FLAG = {"type": int, "help": "fewer train faster, and worse"}
