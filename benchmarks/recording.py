"""A benchmark's table of results, printed and kept as a tracked run, from which `make tables` writes the docs.

The runs go to the store that `stopwise train` uses. They lack stopwise's format tag, so reports leave them out.
"""

import json
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from mlflow import MlflowClient

Row = Mapping[str, object]

EXPERIMENT = "benchmark-scripts"
_TABLE_TAG = "table"


def listed(items: Iterable[object]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def with_error(values: ArrayLike, digits: int) -> str:
    """The mean of independent values, and its standard error."""
    values = np.asarray(values)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / len(values) ** 0.5:.{digits}f}"


def over_seeds(values: Sequence[float], digits: int, error: float | None = None) -> str:
    """The median, with the episodes' standard error if there is one, and the range where it shows."""
    median, lowest, highest = (
        f"{round(each, digits) + 0.0:.{digits}f}" for each in (statistics.median(values), min(values), max(values))
    )
    spread = f" ({lowest} to {highest})" if lowest != highest else ""
    return median + ("" if error is None else f" ± {error:.{digits}f}") + spread


def over_episodes(samples: Sequence[np.ndarray], digits: int) -> str:
    """The same, from each seed's values in independent episodes."""
    error = statistics.median(each.std(ddof=1) / len(each) ** 0.5 for each in samples)
    return over_seeds([each.mean() for each in samples], digits, error)


def markdown(rows: Sequence[Row], method: str) -> str:
    """A table, followed by how it was measured."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([str(row.get(column, "")) for column in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{method}"


def _client(create: bool) -> "MlflowClient":
    """MLflow is imported only now, so that it adds nothing to a benchmark's time or memory."""
    from stopwise.experiments.tracking import MlflowClient, Store

    return MlflowClient(Store(create).uri)


def record(name: str, rows: Sequence[Row], method: str, is_whole: bool = True) -> None:
    """Print the table, and track it unless the benchmark ran only in part or at another size."""
    print(f"\n{markdown(rows, method)}\n", flush=True)
    if not is_whole:
        return
    client = _client(create=True)
    experiment = client.get_experiment_by_name(EXPERIMENT)
    experiment_id = experiment.experiment_id if experiment else client.create_experiment(EXPERIMENT)
    table = json.dumps({"rows": rows, "method": method}, ensure_ascii=False)
    client.set_terminated(client.create_run(experiment_id, run_name=name, tags={_TABLE_TAG: table}).info.run_id)


def recorded() -> dict[str, dict[str, Any]]:
    """The latest `rows` and `method` under each name."""
    client = _client(create=False)
    if not (experiment := client.get_experiment_by_name(EXPERIMENT)):
        return {}
    runs = client.search_runs([experiment.experiment_id], order_by=["attributes.start_time DESC"])
    return {run.info.run_name: json.loads(run.data.tags[_TABLE_TAG]) for run in reversed(runs)}
