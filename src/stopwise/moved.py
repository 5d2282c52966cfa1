"""Modules that have moved. Configs, saved policies and users' subclasses may name them by their old paths."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "stopwise.evaluation.stops": "stopwise.diagnostics.stop_audit",
    "stopwise.problems.checks": "stopwise.model.checks",
    "stopwise.problems.declarations": "stopwise.model.declarations",
    "stopwise.problems.densities": "stopwise.model.densities",
    "stopwise.problems.histories": "stopwise.model.histories",
    "stopwise.problems.model": "stopwise.model.model",
    "stopwise.problems.parameters": "stopwise.model.parameters",
    "stopwise.policies.quantiles": "stopwise.model.quantiles",
    "stopwise.campaign.cell_values": "stopwise.measurements.cell_values",
    "stopwise.campaign.measurements": "stopwise.measurements.files",
    "stopwise.campaign.sheet_edits": "stopwise.measurements.sheet_edits",
    "stopwise.campaign.table": "stopwise.measurements.table",
    "stopwise.campaign.text_encodings": "stopwise.measurements.text_encodings",
    "stopwise.campaign.text_files": "stopwise.measurements.text_files",
    "stopwise.campaign.workbooks": "stopwise.measurements.workbooks",
    "stopwise.policies.situation": "stopwise.situation",
    "stopwise.policies.search": "stopwise.search.search",
    "stopwise.policies.lookahead": "stopwise.goals.information",
    "stopwise.policies.naming": "stopwise.saving.naming",
    "stopwise.policies.probe": "stopwise.saving.probe",
    "stopwise.policies.saving": "stopwise.policies.manifest",
}


class _OldPaths:
    """A finder and loader that gives the moved module itself, so that its classes keep their identity."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
