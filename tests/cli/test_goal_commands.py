import json

import pytest
from support import TINY

import stopwise


@pytest.mark.slow
@pytest.mark.renders
def test_a_decision_from_training_to_advice(work, cli):
    status, out, err = cli("train", "problem=wald", "cost.value=-1", "horizon=6", "hydra.run.dir=run", *TINY)
    assert status == 0 and "over greedy" in out and "wrong action" in out, err
    assert (work / "run/figures/boundary.png").exists()
    stored = json.loads((work / "run/result.json").read_text())
    again = stopwise.evaluate("run/policy", episodes=32, progress=False)
    assert again == json.loads(cli("evaluate", "run/policy", "--episodes", 32, "--json")[1])
    assert again.items() <= stored.items()

    (work / "m.csv").write_text("success\n1\n1\n")
    advice = json.loads(cli("next", "run/policy", "m.csv", "--json")[1])
    assert advice["action"] == "high" and advice["chance_wrong"] == pytest.approx(4 / 13, abs=1e-4)
    texts = [out, cli("next", "run/policy", "m.csv")[1], cli("evaluate", "run/policy", "--truth", "chance=0.6")[1]]
    assert "chance = 0.6" in texts[2] and not any("nats" in text for text in texts)
    status, _, err = cli("evaluate", "run/policy", "--truth", "chance")
    assert status == 1 and "NAME=NUMBER" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", [pytest.param("goal.targets={theta:0.3}", marks=pytest.mark.renders), "+goal.targets.theta=0.3"]
)
def test_a_precision_sweep_and_its_report(target, work, cli):
    sweep = ["-m", "goal=precision", target, "cost.value=-1,-2", "method=greedy,tuned", "hydra.launcher.n_jobs=1"]
    assert cli("train", *sweep, *TINY)[0] == cli("report")[0] == 0
    page = (work / "outputs/report/index.html").read_text()
    assert "target met" in page and "over greedy" in page and "nats)" not in page
