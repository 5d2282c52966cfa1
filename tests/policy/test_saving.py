import importlib
import json
import os
import runpy
import shutil
import sys

import pytest
import torch
from support import Decay
from torch.distributions import Uniform

import stopwise
from stopwise.policy import saving

MODULE = """
from pathlib import Path
from support import Decay
Path("imported").touch()
class Mine(Decay):
    pass
"""


@pytest.fixture(scope="module")
def policy():
    return stopwise.train(Decay(0.2), horizon=2, cost=-0.1, iterations=1, episodes=16, progress=False)


@pytest.fixture
def folder(policy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    importlib.invalidate_caches()
    policy.save("policy")
    yield tmp_path / "policy"
    sys.modules.pop("mine", None)


def forge(folder, key, value):
    """Edit the manifest and mend its checksum, as anyone can."""
    manifest = json.loads((folder / "policy.json").read_text()) | {key: value}
    (folder / "policy.json").write_text(json.dumps(manifest | {"checksum": saving._checksum(manifest)}))


def test_the_folder_holds_json_and_safetensors_only(folder):
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".safetensors"]
    assert stopwise.load_policy(folder).problem.noise == 0.2


@pytest.mark.parametrize("key", ["problem", "cost", "belief", "designer", "network", "stopping"])
@pytest.mark.parametrize(
    "name", ["os:mkdir", "pathlib:Path", "stopwise._utils.storage:write_json", "stopwise.api:train.__call__"]
)
def test_json_cannot_name_a_callable(folder, key, name):
    forge(folder, key, {"class": name, "arguments": {"path": "made"}})
    with pytest.raises(stopwise.StopwiseError, match="cannot be loaded"):
        stopwise.load_policy(folder)
    assert not os.path.exists("made")


@pytest.mark.parametrize(("module", "inside"), [("mine", False), ("mine", True), ("policy.mine", False)])
def test_nothing_is_imported_from_the_policy_folder(folder, monkeypatch, module, inside):
    (folder / "mine.py").write_text(MODULE)
    forge(folder, "problem", {"class": f"{module}:Mine", "arguments": {"noise": 0.2}})
    monkeypatch.chdir(folder if inside else folder.parent)
    with pytest.raises(stopwise.StopwiseError, match="cannot be loaded"):
        stopwise.load_policy(folder)
    assert not os.path.exists("imported")


def test_a_module_of_the_working_folder_is_imported_only_for_a_class_that_it_defines(folder):
    (folder.parent / "mine.py").write_text(MODULE)
    forge(folder, "problem", {"class": "mine:Other", "arguments": {}})
    with pytest.raises(stopwise.StopwiseError, match="defines no subclass named Other"):
        stopwise.load_policy(folder)
    assert not os.path.exists("imported")
    forge(folder, "problem", {"class": "mine:Mine", "arguments": {"noise": 0.2}})
    assert type(stopwise.load_policy(folder).problem).__name__ == "Mine"


@pytest.mark.parametrize("command", [["next", "policy", "m.csv"], ["evaluate", "policy", "--episodes", 8, "--json"]])
def test_the_commands_name_each_file_before_it_runs(folder, cli, command):
    assert "Importing" not in cli(*command)[2]
    (package := folder.parent / "lab").mkdir()
    for name, source in ("__init__", ""), ("mine", MODULE):
        (package / f"{name}.py").write_text(f"import sys\nprint('ran {name}', file=sys.stderr)\n{source}")
    forge(folder, "problem", {"class": "lab.mine:Mine", "arguments": {"noise": 0.2}})
    code, out, err = cli(*command)
    del sys.modules["lab"], sys.modules["lab.mine"]
    notices = [f"Importing {package / name}, which the policy names." for name in ("__init__.py", "mine.py")]
    assert code == 0 and err.splitlines()[:4] == [*notices, "ran __init__", "ran mine"] and "Importing" not in out


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        ("*.json", lambda content: content[:200], "damaged"),
        ("*.json", lambda content: b"[]", "damaged"),
        ("*.json", lambda content: content.replace(b'"horizon": 2', b'"horizon": 3'), "checksum"),
        ("*.json", lambda content: content.replace(b'"format_version": 5', b'"format_version": 9'), "upgrade stopwise"),
        ("*.safetensors", lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
    ],
)
def test_damage_is_refused(folder, pattern, change, message):
    (path,) = folder.glob(pattern)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(stopwise.StopwiseError, match=message):
        stopwise.load_policy(folder)


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [
        ("noise", 0.21, "likelihood gives other values"),
        ("prior", Decay.prior | {"amplitude": Uniform(1.0, 5.5)}, "prior gives other values"),
        ("prior", Decay.prior | {"amplitude": Uniform(1.01, 5.01)}, "prior gives other values"),
        ("designs", {"time": stopwise.Interval(0, 9)}, "designs were"),
        ("interest", ["rate"], "nuisance parameters were"),
    ],
)
def test_a_changed_problem_is_refused(folder, attribute, value, message):
    problem = Decay(0.2)
    setattr(problem, attribute, value)
    with pytest.raises(stopwise.StopwiseError, match=f"has changed since .*{message}"):
        stopwise.load_policy(folder, problem=problem)


def test_what_json_cannot_name_is_passed_again(tmp_path):
    def cost(design, state):
        return -0.1 * design["time"]

    problem = Decay(torch.tensor(0.1))
    with pytest.warns(stopwise.StopwiseWarning, match="cannot be named in a file"):
        stopwise.train(problem, horizon=2, cost=cost, method="greedy").save(tmp_path)
    with pytest.raises(stopwise.StopwiseError, match=r"load_policy\(path, problem=...\)"):
        stopwise.load_policy(tmp_path)
    with pytest.raises(stopwise.StopwiseError, match=r"load_policy\(path, cost=...\)"):
        stopwise.load_policy(tmp_path, problem)
    assert stopwise.load_policy(tmp_path, problem, cost).horizon == 2


@pytest.mark.parametrize("fresh", [True, False])
def test_a_save_that_fails_halfway_leaves_what_was_there(folder, monkeypatch, fresh):
    other, write = stopwise.train(Decay(), horizon=3, method="greedy"), saving.write_bytes

    def full_disk(path, content):
        if path.suffix == ".json":
            raise OSError(28, "No space left on device")
        write(path, content)

    if fresh:
        shutil.rmtree(folder)
    with monkeypatch.context() as patch, pytest.raises(stopwise.StopwiseError, match="No space"):
        patch.setattr(saving, "write_bytes", full_disk)
        other.save(folder)
    assert not list(folder.parent.iterdir()) if fresh else stopwise.load_policy(folder).horizon == 2
    other.save(folder)
    assert stopwise.load_policy(folder).horizon == 3 and len(list(folder.iterdir())) == 2


def test_a_problem_changed_between_training_and_saving_is_refused(tmp_path):
    policy = stopwise.train(Decay(), horizon=2, method="greedy")
    policy.problem.noise = 5.0
    with pytest.raises(stopwise.StopwiseError, match="has changed since"):
        policy.save(tmp_path / "policy")


def test_a_guarded_script_saves_a_policy_that_others_can_import(policy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "mine.py"
    script.write_text(
        f"{MODULE}if __name__ == '__main__':\n    import stopwise\n    stopwise.train(Mine(), horizon=1, "
        "method='greedy').save('policy')\n"
    )
    runpy.run_path(str(script), run_name="__main__")
    assert type(stopwise.load_policy("policy").problem).__module__ == "mine"
    del sys.modules["mine"]


def test_the_callers_default_precision_changes_no_decision(policy, folder):
    torch.set_default_dtype(torch.float64)
    try:
        stopwise.train(Decay(), horizon=2, iterations=1, episodes=8, progress=False)
        design = stopwise.load_policy(folder).decide([[0.0]], [[3.0]]).design
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert float(design) == pytest.approx(float(policy.decide([[0.0]], [[3.0]]).design), abs=1e-4)
