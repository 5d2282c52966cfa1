"""Modules that have moved. Configs, saved policies and users' programs may name them by their old paths."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# These old paths are also in the settings of stored runs, whose digest names a sweep's folders.
_IN_SETTINGS = {
    "stopwise.costs": "stopwise.model.costs",
    "stopwise.policies.networks": "stopwise.policy.networks",
    "stopwise.policies.stopping": "stopwise.policy.stopping",
    "stopwise.training.baselines": "stopwise.methods.baselines",
    "stopwise.training.curriculum": "stopwise.methods.curriculum",
    "stopwise.training.paper": "stopwise.methods.paper.learner",
    "stopwise.training.sac": "stopwise.methods.sac.learner",
    "stopwise.training.tuned": "stopwise.methods.tuned.learner",
}
MOVED = _IN_SETTINGS | {
    "stopwise.beliefs.posterior": "stopwise.beliefs.summary",
    "stopwise.campaign.cell_values": "stopwise.measurements.cell_values",
    "stopwise.campaign.measurements": "stopwise.measurements.files",
    "stopwise.campaign.sheet_edits": "stopwise.measurements.workbooks",
    "stopwise.campaign.table": "stopwise.measurements.table",
    "stopwise.campaign.text_encodings": "stopwise.measurements.text_files",
    "stopwise.campaign.text_files": "stopwise.measurements.text_files",
    "stopwise.campaign.workbooks": "stopwise.measurements.workbooks",
    "stopwise.episodes": "stopwise.process.episodes",
    "stopwise.errors": "stopwise._utils.errors",
    "stopwise.evaluation.stops": "stopwise.diagnostics.stop_audit",
    "stopwise.model.censored": "stopwise.model.outcomes.censoring",
    "stopwise.policies.actor_critic": "stopwise.methods.paper.designer",
    "stopwise.policies.designers": "stopwise.policy.designers",
    "stopwise.policies.hybrid_actor": "stopwise.methods.sac.designer",
    "stopwise.policies.lookahead": "stopwise.goals.information",
    "stopwise.policies.naming": "stopwise.policy.saving",
    "stopwise.policies.policy": "stopwise.policy.policy",
    "stopwise.policies.probe": "stopwise.policy.probe",
    "stopwise.policies.quantiles": "stopwise.model.outcomes.quantiles",
    "stopwise.policies.saving": "stopwise.policy.saving",
    "stopwise.policies.search": "stopwise.acquisition.search",
    "stopwise.policies.searching_critic": "stopwise.methods.tuned.designer",
    "stopwise.policies.situation": "stopwise.process.state",
    "stopwise.problems.base": "stopwise.model.problem",
    "stopwise.problems.checks": "stopwise.model.checks",
    "stopwise.problems.declarations": "stopwise.model.declarations",
    "stopwise.problems.densities": "stopwise.model.outcomes.densities",
    "stopwise.problems.emulator": "stopwise.emulator.declaration",
    "stopwise.problems.histories": "stopwise.model.arrays",
    "stopwise.problems.model": "stopwise.model.model",
    "stopwise.problems.parameters": "stopwise.model.priors.parameters",
    "stopwise.problems.spaces": "stopwise.model.spaces",
    "stopwise.situation": "stopwise.process.state",
    "stopwise.training.learner": "stopwise.methods.learner",
    "stopwise.training.plan": "stopwise.methods.base",
    "stopwise.transport.closed_form": "stopwise.problems.transport.closed_form",
    "stopwise.transport.finite_volume": "stopwise.problems.transport.finite_volume",
    "stopwise.transport.surrogate": "stopwise.problems.transport.surrogate",
}
_OLD_PACKAGES = {"stopwise.policies", "stopwise.training", "stopwise.transport"}
_RENAMED = {
    "Posterior": "PosteriorSummary",
    "Setting": "DecisionProblem",
    "Situation": "State",
    "State": "PhysicalState",
}


class _OldModule(ModuleType):
    """Hands out the moved module's own objects, so that its classes keep their identity."""

    def __getattr__(self, name: str) -> Any:
        if self.__name__ in _OLD_PACKAGES or name.startswith("__"):
            return old_module(self.__name__, name)
        moved = importlib.import_module(MOVED[self.__name__])
        return getattr(moved, name if hasattr(moved, name) else _RENAMED.get(name, name))


class _OldPaths:
    """A finder and loader of the old paths."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MOVED and name not in _OLD_PACKAGES:
            return None
        return ModuleSpec(name, self, is_package=name in _OLD_PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())


def old_module(package: str, name: str) -> ModuleType:
    """The module that a package used to have as an attribute, as `stopwise.costs` was after `import stopwise`."""
    path = f"{package}.{name}"
    if path not in MOVED and path not in _OLD_PACKAGES:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(path)


def stored_target(target: str) -> str:
    """A `_target_` as a run's settings spell it: by the class's first path, so that earlier runs are recognised."""
    module, dot, name = target.rpartition(".")
    return next((old for old, new in _IN_SETTINGS.items() if new == module), module) + dot + name
