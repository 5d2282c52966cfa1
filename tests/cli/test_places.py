"""Stores that move, odd folder names, and stores that others have touched."""

import contextlib
import os
import re
import shlex
import shutil
import sqlite3
from pathlib import Path

import pytest

from stopwise.cli.job import _how_to_resume
from stopwise.cli.run_folder import RunFolder
from stopwise.cli.train import quoted_override
from stopwise.experiments.tracking import Store

RUN = ["train", "method=greedy", "horizon=2", "evaluation.episodes=16"]


def files(folder):
    return {path: path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()}


def in_the_database(statement):
    with contextlib.closing(sqlite3.connect("mlflow.db")) as database, database:
        database.execute(statement)


@pytest.mark.slow
def test_a_copied_store_leaves_the_original_alone(work, cli, tmp_path_factory, monkeypatch):
    assert cli(*RUN)[0] == 0
    copy = shutil.copytree(work, tmp_path_factory.mktemp("elsewhere") / "copy")
    before = files(work)
    monkeypatch.chdir(copy)
    assert cli(*RUN, "seed=1")[0] == 0 and files(work) == before
    shutil.rmtree(work / "mlartifacts")
    assert "Reported 2 runs" in cli("report")[1]
    assert all(run.artifact_uri.startswith(copy.as_uri()) for run in Store().finished_runs())


def locations():
    with contextlib.closing(sqlite3.connect("mlflow.db")) as database:
        rows = "SELECT name, artifact_location FROM experiments UNION SELECT name, artifact_uri FROM runs"
        return dict(database.execute(rows))


@pytest.mark.parametrize("tagged", [True, False])
def test_only_what_stopwise_made_follows_a_move(tagged, work, tmp_path_factory, monkeypatch):
    """Earlier releases put no tag on an experiment."""
    store, theirs = Store(), (tmp_path_factory.mktemp("another project") / "mlartifacts").as_uri()
    client = store._client
    client.create_experiment("empty", theirs)
    client.create_experiment("lent", theirs)
    client.create_run(client.create_experiment("shared", theirs), run_name="their run", start_time=1)
    client.create_run(client.create_experiment("beside", (work / "mlartifacts").as_uri()), run_name="their other run")
    for experiment in "ours", "lent", "shared":
        store.open_run(None, experiment, f"run in {experiment}", {}, {})
    client.create_run(client.get_experiment_by_name("ours").experiment_id, run_name="their run in ours")
    if not tagged:
        in_the_database("DELETE FROM experiment_tags")
    before = locations()
    Store()
    assert locations() == before
    monkeypatch.chdir(copy := shutil.copytree(work, tmp_path_factory.mktemp("elsewhere") / "copy"))
    Store()
    moved = {name: before[name].replace(work.as_uri(), copy.as_uri()) for name in ("ours", "run in ours")}
    assert locations() == before | moved != before


def test_an_experiment_with_no_run_left_follows_a_move(work, tmp_path_factory, monkeypatch):
    Store().open_run(None, "ours", "run", {}, {})
    in_the_database("DELETE FROM runs")
    monkeypatch.chdir(copy := shutil.copytree(work, tmp_path_factory.mktemp("elsewhere") / "copy"))
    Store()
    assert locations()["ours"] == (copy / "mlartifacts").as_uri()


@pytest.mark.slow
def test_an_odd_folder_name_and_a_closed_draft(tmp_path, cli, monkeypatch):
    (folder := tmp_path / "what? dose 50%25 #é@x").mkdir()
    monkeypatch.chdir(folder)
    rename = Path.rename

    def as_on_windows(path, target):
        assert str(path) not in [os.path.realpath(each) for each in Path("/proc/self/fd").glob("*")]
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    assert cli(*RUN)[0] == 0 and "Reported 1 runs" in cli("report")[1]
    assert list(tmp_path.iterdir()) == [folder] and list(folder.glob("mlartifacts/*/artifacts/result.json"))
    (run,) = Store().finished_runs()
    assert "result.json" in [each.path for each in Store()._client.list_artifacts(run.id)]


@pytest.mark.slow
def test_deleted_runs_stay_deleted_and_a_damaged_one_is_left_out(work, cli):
    cli(*RUN)
    store = Store()
    store._client.delete_experiment(store.finished_runs()[0].experiment_id)
    cli(*RUN, "seed=1"), cli(*RUN, "seed=2")
    assert [run.parameters["seed"] for run in store.finished_runs()] == ["1", "2"]
    damaged = store.finished_runs()[0]
    Path("mlartifacts", damaged.id, "artifacts", "episodes.npz").write_text("cut off")
    code, out, err = cli("report")
    assert code == 0 and "Reported 1 runs" in out and f"({damaged.id}) is left out" in err
    assert damaged.id in Path("outputs/report/index.html").read_text(encoding="utf-8")


def test_an_experiment_that_a_server_made_works_locally(work, cli):
    Store()._client.create_experiment("stopwise", "mlflow-artifacts:/1")
    code, _, err = cli(*RUN)
    assert code == 0 and "not fully tracked" not in err and "Reported 1 runs" in cli("report")[1]
    assert list(Path("mlartifacts/1").glob("*/artifacts/policy/policy.json"))


def test_an_old_schema_is_named(work, cli):
    in_the_database("UPDATE alembic_version SET version_num = '451aebb31d03'")
    code, _, err = cli(*RUN)
    assert code == 1 and "`mlflow db upgrade sqlite:///" in err and "cannot be reached" not in err


@pytest.mark.parametrize("name", ["~/résumé (1)/[a], b", "it's $HOME & \\ more", "[new]"])
@pytest.mark.slow_except("[new]")
def test_paths_work_as_overrides_and_as_printed(name, work, cli, monkeypatch):
    monkeypatch.setenv("HOME", str(work))
    folder = Path(name).expanduser()
    assert cli(*RUN, f"hydra.run.dir={name}")[0] == 0 and (folder / "result.json").exists()
    again = shlex.split(re.search("`(.*)`", _how_to_resume(RunFolder(folder), False))[1])
    before = (folder / "result.json").read_text()
    assert cli(*RUN, *again)[0] == 0 and (folder / "result.json").read_text() == before


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        ("earlier=é.csv,b (1).csv", "earlier='é.csv','b (1).csv'"),
        ("+problem.file=données.csv", "+problem.file='données.csv'"),
        *[
            (each, each)
            for each in ("seed=range(3)", "a=[1,2]", "a={b:1,c:2}", "a=1,2", "earlier=null", "earlier=a.csv")
        ],
        *[(each, each) for each in ("-m", "a='é'", "hydra.run.dir=runs/${seed}", "a=", "~a=1", "a=[1],[2]")],
    ],
)
def test_only_what_hydra_would_misread_is_quoted(typed, read):
    assert quoted_override(typed) == read
