"""Builds an emulator: adds solver runs and fits them, until it meets its tolerance or its budget is spent.

A few scattered failures of the solver are tolerated. Failures that are frequent, or that cover a region of the prior,
end the build, since the emulator would be wrong there.
"""

import contextlib
import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise.emulator.cache import Entry, Stored, solver_identity
from stopwise.emulator.fitted import Features, FittedEmulator, HeldOut
from stopwise.emulator.inputs import Inputs, Sampling, described_constants, is_held_out, place_in_kind
from stopwise.emulator.networks import SIZES, Examples, Scale, fit_separable, scales_for
from stopwise.emulator.solver import CHECKED_RUNS, Request, Run, Runs, Solver, Verifier, too_late
from stopwise.emulator.validation import Replay, blank_network, distances, random_campaigns, swapped
from stopwise.model.model import Model

_MOST_FAILED_SHARE, _TOLERATED_FAILURES = 0.1, 2  # the larger of these two limits applies
_SIGNIFICANCE = 2e-3  # the p-value under which failures count as clustered
_FEWEST_IN_REGION = 3
_LARGEST_REGION = 0.005  # the prior mass in which the solver may always fail
_PRIOR_DRAWS = 4000  # draws by which that mass is estimated
_EXAMPLES = 3  # faults that a message shows

# Raise one of these when the sampling or the fitting changes, so that older cache entries are not used.
_SAMPLING_VERSION, _FITTING_VERSION = 1, 1
_FIRST_RUNS = 160  # each round then doubles them
_GROUP = 32  # runs that share their inputs
_NUDGE = 1e-3  # the change in a standardised output by which the likelihood's sensitivity is measured
_LINEAR_UNLESS = 1.5  # an output is fitted on a linear scale unless another has this many times less error
_UNDERFITTED = 0.5  # a larger network helps once the training error is this fraction of the held-out error
_STALLED = 0.9  # the build has stalled if doubling the runs leaves this fraction of the error

_log = logging.getLogger("stopwise")


class _Declared(Protocol):
    """What a build reads of the user's `Emulator`, whose module imports this one."""

    runs: int
    timeout: float | None
    tolerance: float
    check_solver: bool

    @property
    def solve(self) -> Callable[..., object]: ...


class Build:
    """The building of the emulator that a problem holds as its attribute `name`. Messages call it `label`."""

    def __init__(
        self, name: str, label: str, emulator: _Declared, sampling: Sampling, inputs: Inputs, progress: bool
    ) -> None:
        self.name, self.label, self.emulator = name, label, emulator
        self.sampling, self.inputs, self.progress = sampling, inputs, progress
        self.identity = solver_identity(emulator.solve)
        place = {"prior": sampling.described(), "inputs": inputs.described(), "points": inputs.points}
        self.runs = Runs({"version": _SAMPLING_VERSION} | self.identity | place)
        self.first_runs = min(_FIRST_RUNS, emulator.runs)
        self.solver = Solver(emulator.solve, emulator.timeout)  # pickled before the check calls it
        verifier = Verifier(label, emulator.solve, lambda number: self._requests([number])[number])
        self._mismatch = verifier.mismatch if emulator.check_solver else None
        self._workers_agree = False  # whether their runs have been seen to match the solver in this process

    def draft(self) -> FittedEmulator:
        """A lookup table of the first runs, on which the problem's code can be tried before any network is fitted."""
        return self.runs.alone(self._draft)

    def _draft(self) -> FittedEmulator:
        self.runs.open(self._mismatch)
        return Replay(self._fit(self._solved(self.first_runs), {}, size=None)[0])

    def finished(self, model: Model) -> FittedEmulator:
        """The fitted emulator, from the cache if possible. `model` must hold the draft."""
        return self.runs.alone(lambda: self._finished(model.precise()))

    def _finished(self, model: Model) -> FittedEmulator:
        knees, sensitivities = self._knees(model)
        options = {"budget": self.emulator.runs, "tolerance": self.emulator.tolerance, "timeout": self.emulator.timeout}
        noise = {"knees": knees, "sensitivities": {name: f"{each:.3g}" for name, each in sensitivities.items()}}
        entry = Entry("emulator", {"version": _FITTING_VERSION, "runs": self.runs.edition} | options | noise)
        unseen = [name for name, each in sensitivities.items() if not each]
        first_held_out = getattr(model.problem, self.name).held_out.outputs[0]
        stored = entry.fetch(
            lambda: self._rounds(model, knees, unseen),
            is_current=lambda fit: fit.tensors["outputs"][0].equal(first_held_out),  # a fit can outlive its runs
        )
        return FittedEmulator.restored(stored, self.sampling.space, self.inputs)

    def _inputs_of(self, number: int) -> Tensor:
        held_out = is_held_out(number)
        return self.inputs.spread(held_out, place_in_kind(number) // (1 if held_out else _GROUP))

    def _solved(self, count: int) -> dict[int, Run]:
        """The first `count` runs, including failed ones. Those that are not in the cache are solved now."""
        faults = {number: run.fault for number, run in self.runs.get(range(count)).items()}
        late = [number for number, fault in faults.items() if fault.startswith(too_late(None))]
        self.runs.forget([number for number in late if faults[number] != too_late(self.emulator.timeout)])
        known = self.runs.get(range(count))
        if missing := [number for number in range(count) if number not in known]:
            _log.info(
                "Running the solver of %s %d times, after %d that are kept.", self.label, len(missing), len(known)
            )
            self._solve(missing, count)
        runs = self.runs.get(range(count))
        failures = _Failures(self.sampling, runs)
        if cause := failures.fatal(count):
            self.runs.forget(failures.numbers)  # the cause may lie outside the code, and be gone next time
            raise StopwiseError(f"The solver of {self.label} {cause}")
        return runs

    def _requests(self, numbers: list[int]) -> dict[int, Request]:
        count = max(self.first_runs, max(numbers) + 1)
        theta, requests = self.sampling.theta(self.sampling.coordinates(count)), {}
        for number in numbers:
            named, places = self.inputs.for_solver(self._inputs_of(number))
            requests[number] = Request(self.sampling.for_solver(theta, number), named, int(places.max()) + 1)
        return requests

    def _solve(self, numbers: list[int], count: int) -> None:
        """Solve these runs. If the workers are unchecked, a few runs go first, so that a mismatch wastes no more."""
        ahead = CHECKED_RUNS if self._mismatch and not self._workers_agree else 0
        with contextlib.closing(self.solver):
            for batch in filter(None, (numbers[:ahead], numbers[ahead:])):
                self._solve_batch(batch, count)
                self._check_workers(batch)

    def _solve_batch(self, numbers: list[int], count: int) -> None:
        failed = sum(bool(run.fault) for run in self.runs.get(range(count)).values())
        self.runs.solve(
            self.solver, self._requests(numbers), self.progress, lambda more: _too_many(failed + more, count)
        )

    def _check_workers(self, numbers: list[int]) -> None:
        """Compare new runs with the solver in this process, and drop them from the cache if they differ."""
        runs = self.runs.get(numbers)
        if not self._mismatch or self._workers_agree or all(run.fault for run in runs.values()):
            return
        try:
            if difference := self._mismatch(runs):
                raise StopwiseError(
                    f"The solver of {self.label} gives other results in the processes that run it than in this one: "
                    f"{difference}. They import its modules afresh, so they miss a setting that was changed after the "
                    "import, and see any edit made to a file since. Make the setting inside the solver, or send its "
                    "module along with cloudpickle.register_pickle_by_value(module); after an edit, restart Python. "
                    "If the difference is harmless, pass check_solver=False to the Emulator."
                )
            self._workers_agree = True
        finally:
            if not self._workers_agree:
                self.runs.forget(numbers)

    def _table(self, runs: dict[int, Run], numbers: list[int], names: list[str]) -> tuple[Tensor, Tensor]:
        """Inputs [n, m, d] and outputs [n, m, O]."""
        inputs = [self._inputs_of(number) for number in numbers]
        outputs = [
            np.stack([runs[number].outputs[name] for name in names], 1)[self.inputs.for_solver(table)[1]]
            for number, table in zip(numbers, inputs, strict=True)
        ]
        return torch.stack(inputs), torch.from_numpy(np.stack(outputs))

    def _fit(self, runs: dict[int, Run], knees: dict[str, int], size: int | None) -> tuple[FittedEmulator, float]:
        """An emulator fitted to the runs, and its training error as a fraction of the outputs' spread.

        `knees` gives each output's index in `scales_for`, and `size` the network's index in `SIZES`. With no `size`,
        the network is zero.
        """
        good = [number for number, run in runs.items() if not run.fault]
        training, held = ([number for number in good if is_held_out(number) == kind] for kind in (False, True))
        features = Features(self.sampling.space, {name for run in runs.values() for name in run.parameters})
        if not features.names:
            raise StopwiseError(f"The solver of {self.label} reads none of the parameters that are to be learned.")
        choices = self.sampling.priors.choices
        if rows := [name for name in features.names if name in choices and choices[name].options.rows is not None]:
            raise StopwiseError(f"The solver of {self.label} reads {rows[0]!r}, a Choice of rows: name its columns.")
        names, theta = list(runs[good[0]].outputs), self.sampling.theta(self.sampling.coordinates(len(runs)))
        inputs, outputs = self._table(runs, training, names)
        held_out = HeldOut({name: each[held] for name, each in theta.items()}, *self._table(runs, held, names))
        everything = torch.cat([outputs, held_out.outputs])
        scales = {name: _scale(everything[..., at], knees.get(name, 0)) for at, name in enumerate(names)}
        solved, places = features([theta[name][training] for name in features.names]), self.inputs.features(inputs)
        standard = torch.stack([scale.standardised(outputs[..., at]) for at, scale in enumerate(scales.values())], -1)
        if size is None:
            network, error = blank_network(solved.shape[1], places.shape[2], len(names)), math.nan
        else:
            examples = _grouped(training, solved, places, standard)
            network = fit_separable(examples, SIZES[size], self.progress)
            error = float(network.mean_square_error(examples)) ** 0.5
        return FittedEmulator(features, self.inputs, scales, network, solved, held_out), error

    def _knees(self, model: Model) -> tuple[dict[str, int], dict[str, float]]:
        """For each output, the scale on which an error matters least, and the sensitivity to it in noise sds."""
        draft, (truths, history) = getattr(model.problem, self.name), random_campaigns(model)
        knees, sensitivities = {}, {}
        for at, name in enumerate(draft.scales):
            found = []
            for scale in scales_for(draft.held_out.outputs[..., at]):
                parts = draft.features, self.inputs, draft.scales | {name: scale}, draft.network
                table = FittedEmulator(*parts, draft.solved, draft.held_out)
                shift = _NUDGE * torch.eye(len(draft.scales))[at]
                exact, nudged = (swapped(model, {self.name: Replay(table, each)}) for each in (None, shift))
                found.append(_rms(distances(exact, nudged, truths, history)) / _NUDGE)
            best = int(np.argmin([found[0] / _LINEAR_UNLESS, *found[1:]]))
            knees[name], sensitivities[name] = best, found[best]
        return knees, sensitivities

    def _rounds(self, model: Model, knees: dict[str, int], unseen: list[str]) -> Stored:
        """Fit, and then enlarge the network or double the runs, until the held-out error meets the tolerance.

        The likelihood does not use the outputs `unseen`, so their error is measured against their own spread.
        """
        count, size, rounds, fits = self.first_runs, 0, [], []
        while True:
            runs = self._solved(count)
            fitted, own_error = self._fit(runs, knees, size)
            residuals = fitted.residuals()
            spread_errors = dict(zip(fitted.scales, map(_rms, residuals), strict=True))
            exact, emulated = (swapped(model, {self.name: each}) for each in (Replay(fitted), fitted))
            error = _rms(distances(exact, emulated, *random_campaigns(exact)))
            _log.info("With %d runs, the emulator's held-out error is %.1f%% of the noise.", count, 100 * error)
            rounds.append({"runs": count, "error": error})
            fitted.facts = {"error": error, "error_of_spread": spread_errors, "unseen": unseen}
            fits.append((max([error, *(spread_errors[name] for name in unseen)]), fitted))
            underfitted = own_error > _UNDERFITTED * _rms(residuals)
            stalled = len(rounds) > 1 and rounds[-2]["runs"] < count and fits[-1][0] > _STALLED * fits[-2][0]
            if fits[-1][0] <= self.emulator.tolerance:
                break
            if underfitted and size + 1 < len(SIZES):
                size += 1
            elif count < self.emulator.runs and not (underfitted and stalled):
                count = min(2 * count, self.emulator.runs)
            else:
                break
        best = min(fits, key=lambda each: each[0])[1]
        best.facts |= {"runs": count, "held_out": len(best.held_out.inputs), "tolerance": self.emulator.tolerance}
        best.facts |= {"rounds": rounds, "failures": _Failures(self.sampling, runs).records()} | self.identity
        best.facts["constants"] = described_constants(self.sampling.priors)
        return best.stored()


def _scale(values: Tensor, knee: int) -> Scale:
    scales = scales_for(values)
    return scales[min(knee, len(scales) - 1)]


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _grouped(numbers: list[int], parameters: Tensor, inputs: Tensor, outputs: Tensor) -> Examples:
    """The runs in groups that share their inputs, padded to one size."""
    places = torch.tensor([place_in_kind(number) for number in numbers])
    group, slot = (places // _GROUP).unique(return_inverse=True)[1], places % _GROUP

    def padded(values: Tensor) -> Tensor:
        return values.new_zeros(int(group.max()) + 1, _GROUP, *values.shape[1:]).index_put_((group, slot), values)

    shared = inputs.new_zeros(int(group.max()) + 1, *inputs.shape[1:]).index_put_((group,), inputs)
    present = padded(torch.ones(len(numbers), dtype=torch.bool))
    return Examples(padded(parameters).float(), shared.float(), padded(outputs).float(), present)


def _too_many(failed: int, planned: int) -> bool:
    return failed > max(_TOLERATED_FAILURES, _MOST_FAILED_SHARE * planned)


class _Failures:
    """The failed runs among `runs`, which are keyed by number."""

    def __init__(self, sampling: Sampling, runs: Mapping[int, Run]) -> None:
        self.sampling, self.runs = sampling, list(runs.values())
        self.numbers = [number for number, run in runs.items() if run.fault]
        self.coordinates = sampling.coordinates(max(runs) + 1)[list(runs)]
        self.theta = sampling.theta(self.coordinates)
        self.failed = torch.tensor([bool(run.fault) for run in self.runs])

    def records(self) -> list[dict[str, Any]]:
        return [
            {"fault": run.fault, "parameters": {name: values[row].tolist() for name, values in self.theta.items()}}
            for row, run in enumerate(self.runs)
            if run.fault
        ]

    def fatal(self, planned: int) -> str | None:
        """The reason why the build cannot go on, or None if it can."""
        if not self.numbers:
            return None
        region, where = self._range() or self._cluster() or (torch.zeros_like(self.failed), "")
        nearest = torch.cdist(self.sampling.draws[:_PRIOR_DRAWS], self.coordinates).argmin(1)
        share = float(region[nearest].double().mean())
        count = f"{len(self.numbers)} of {len(self.runs)} runs failed"
        if share > _LARGEST_REGION:
            cause = f"fails in a whole region, about {share:.1%} of the prior: {where}. {count}"
            return f"{cause}. {describe_faults(self.records())} Make it hold there, or narrow the prior."
        if _too_many(len(self.numbers), planned):
            return f"fails too often: {count}. {describe_faults(self.records())}"
        return None

    def _range(self) -> tuple[Tensor, str] | None:
        """A range of one parameter in which every run fails: a mask of its runs, and a description."""
        best, rate = None, float(self.failed.double().mean())
        columns = {
            name if not values[0].dim() else f"{name}[{index}]": column
            for name, values in self.theta.items()
            for index, column in enumerate(values.reshape(len(values), -1).T)
        }
        for name, column in columns.items():
            ordered, order = column.sort(stable=True)
            edges = np.flatnonzero(np.diff([0, *self.failed[order].int().tolist(), 0])).reshape(-1, 2)
            start, end = edges[np.diff(edges).argmax()]
            at_an_end = start == 0 or end == len(column)
            chance = len(columns) * (2 if at_an_end else len(column)) * rate ** (end - start)
            if end - start >= _FEWEST_IN_REGION and chance < (best[0] if best else _SIGNIFICANCE):
                low, high = f"{ordered[start]:.4g}", f"{ordered[end - 1]:.4g}"
                span = f"from {low} to {high}" if not at_an_end else f"up to {high}" if start == 0 else f"from {low} up"
                region = torch.zeros_like(self.failed).index_fill_(0, order[start:end], True)
                best = chance, region, f"wherever {name} is {low if low == high else span}"
        return best[1:] if best else None

    def _cluster(self) -> tuple[Tensor, str] | None:
        """Failures whose nearest neighbours fail more often than by chance: a mask, and a description."""
        distances = torch.cdist(self.coordinates[self.failed], self.coordinates)
        if len(distances) < _FEWEST_IN_REGION or self.failed.all():
            return None
        paired = self.failed[distances.topk(2, largest=False).indices[:, 1]]
        # Runs are often each other's nearest neighbours, so two count as one independent trial.
        chance = stats.binom.sf(int(paired.sum()) // 2 - 1, -(-len(paired) // 2), float(self.failed.double().mean()))
        if chance >= _SIGNIFICANCE:
            return None
        region = torch.zeros_like(self.failed).index_fill_(0, self.failed.nonzero()[paired, 0], True)
        middle = {name: values[region].median(0).values.tolist() for name, values in self.theta.items()}
        return region, f"around {_describe_theta(middle)}"


def _describe_theta(theta: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name}={np.array2string(np.array(value), precision=4) if isinstance(value, list) else format(value, '.6g')}"
        for name, value in theta.items()
    )


def describe_faults(records: list[dict[str, Any]]) -> str:
    """The commonest faults, each with one set of parameters at which it occurred."""
    kinds = Counter(_kind(each) for each in records).most_common(_EXAMPLES)
    examples = [next(each for each in records if _kind(each) == kind) for kind, _ in kinds]
    return " ".join(f"At {_describe_theta(each['parameters'])} it {each['fault']}." for each in examples)


def _kind(record: dict[str, Any]) -> str:
    return record["fault"].partition(":")[0]
