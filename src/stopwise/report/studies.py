"""The runs behind the paper's figures, by the names of the sweeps that make them."""

from dataclasses import dataclass

from stopwise.report.runs import Case

SWEEPS = ("linear_gaussian", "nonlinear", "source_detection", "movement", "schedules", "sac", "methods")


class NotRun(Exception):
    """A figure or a claim needs a case that has no finished run."""


@dataclass(frozen=True)
class Task:
    problem: str
    horizon: int
    value: float
    cost: str = "constant"

    @property
    def title(self) -> str:
        return f"N = {self.horizon}, cost {self.value:g}" + "‖ξ‖" * (self.cost == "movement")

    @property
    def settings(self) -> dict[str, object]:
        return {"problem": self.problem, "horizon": self.horizon, "cost": self.cost, "cost.value": self.value}


LINEAR = [Task("linear_gaussian", 3, 0.0), Task("linear_gaussian", 3, -0.5), Task("linear_gaussian", 4, -0.25)]
NONLINEAR = [Task("nonlinear", 3, 0.0), Task("nonlinear", 3, -0.5), Task("nonlinear", 5, -0.2)]
SOURCE = [Task("source_detection", 4, value) for value in (0.0, -0.5, -0.8)]
MOVEMENT = Task("source_detection", 4, -3.0, "movement")


class Studies:
    def __init__(self, sweeps: dict[str, list[Case]]) -> None:
        self.cases = [case for name in SWEEPS for case in sweeps.get(name, [])]

    def all(self, task: Task, **wanted: object) -> list[Case]:
        wanted = task.settings | {"method": "paper", "stopping": "value"} | wanted
        if found := [case for case in self.cases if case.matches(wanted)]:
            return found
        raise NotRun

    def vanilla(self, task: Task) -> Case:
        return self.all(task, curriculum="none")[0]

    def curriculum(self, task: Task, schedule: str = "sigmoid") -> Case:
        return self.all(task, curriculum="gradual", schedule=schedule)[0]

    def method(self, task: Task, method: str) -> Case:
        return self.all(task, method=method)[0]

    def best_threshold(self, task: Task) -> Case:
        return max(self.all(task, stopping="threshold"), key=Case.mean)

    def rules(self, task: Task) -> dict[str, Case]:
        """Every stopping rule that the paper's method was run with."""
        found = {"no curriculum": self.vanilla(task), "curriculum": self.curriculum(task)}
        for case in self.cases:
            if case.matches(task.settings | {"method": "paper", "stopping": "threshold"}):
                found[f"threshold {case.settings['stopping.threshold']}"] = case
            elif case.matches(task.settings | {"method": "paper", "stopping": "fixed"}):
                found[f"stop at {case.settings['stopping.stage']}"] = case
        return found
