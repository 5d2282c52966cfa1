"""Policies trained on an emulated solver against those trained on the closed form, both scored on the closed form."""

import argparse
import logging
import time

import torch
from solvers import Pharmacokinetic, SolvedPharmacokinetic, SolvedSource, SourceDetection

import stopwise
from stopwise._utils.statistics import mean_and_error
from stopwise.emulator.declaration import built_model
from stopwise.evaluation.calibration import covered, validate_emulators
from stopwise.evaluation.scoring import Scores, replay_episodes, score
from stopwise.policy.controller import Controller
from stopwise.policy.policy import controller_of
from stopwise.process.episodes import World, simulate

STREAM = "evaluation/0"
CASES = {  # the closed form, the solver, the cost and the episodes
    "pharmacokinetic": (Pharmacokinetic, SolvedPharmacokinetic, 0.0, 4000),
    "source": (SourceDetection, SolvedSource, -0.5, 10_000),
}


def shown(values: torch.Tensor) -> str:
    return "{:.4f} ± {:.4f}".format(*mean_and_error(values))


def trained(problem: stopwise.Problem, cost: float, seed: int) -> tuple[Controller, float]:
    start = time.process_time()
    policy = stopwise.train(problem, cost=cost, seed=seed, progress=False)
    return controller_of(policy), time.process_time() - start


@torch.no_grad()
def compare(exact: Controller, emulated: Controller, count: int) -> None:
    reference = score(exact, count, STREAM, {}, lambda count: None)
    world = World(exact.decision_problem.model)
    episodes = simulate(emulated.decision_problem, emulated.propose, count, STREAM, emulated.seed, world=world)

    def judged(by: Controller) -> Scores:
        reference = by.decision_problem.belief.refined(by.decision_problem.model)
        return Scores(by, reference, episodes, replay_episodes(by, reference, episodes, STREAM, lambda count: None), {})

    utility, believed = judged(exact).utility, judged(emulated)
    print(f"  utility {shown(utility)} against {shown(reference.utility)}: {shown(utility - reference.utility)}")
    print("  coverage on the closed form's readings:", *map(shown, covered(believed).values()), sep="  ")
    own = score(emulated, count, STREAM, {}, lambda count: None)
    findings, warnings = validate_emulators(own, STREAM)
    print("  coverage on the solver's:", findings["solver_coverage"], "±", findings["solver_coverage_se"])
    print(f"  error at the policy's designs {findings['emulator_error']:.1%}", *warnings, sep="\n  ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2])
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("stopwise").setLevel(logging.INFO)
    torch.set_num_threads(1)
    stopwise.train(Pharmacokinetic(), horizon=1, iterations=1, episodes=8, progress=False)  # imports are not timed
    for name in options.cases:
        closed_form, solved, cost, count = CASES[name]
        start, problem = time.perf_counter(), built_model(solved(), progress=False).problem
        facts = problem.model.facts
        print(f"{name}: {facts['runs']} runs, error {facts['error']:.1%}, ready in {time.perf_counter() - start:.0f} s")
        for seed in options.seeds:
            (exact, usual), (emulated, slower) = trained(closed_form(), cost, seed), trained(problem, cost, seed)
            print(f"seed {seed}: training took {slower:.0f} s against {usual:.0f} s")
            compare(exact, emulated, count)


if __name__ == "__main__":
    main()
