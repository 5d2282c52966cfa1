"""A run's figures, rendered. Most tests of the command line only build them."""

import io

import matplotlib.image
from support import Launch, held_out

import stopwise
from stopwise.plots.runs import all_figures
from stopwise.plots.style import render


def test_each_figure_of_a_run_for_a_decision_is_rendered():
    policy = stopwise.train(Launch(), goal="decision", cost=-0.01, horizon=3, method="greedy", progress=False)
    curves = [{"reward": 0.1 * step, "stop_stage": 2.0, "critic_loss": 1 / step} for step in (1, 2)]
    figures = all_figures(held_out(policy, 32), curves)
    assert set(figures) == {"behaviour", "trust", "training", "savings", "boundary"}
    for figure in figures.values():
        assert matplotlib.image.imread(io.BytesIO(render(figure, "png")))[..., :3].std() > 0.01
