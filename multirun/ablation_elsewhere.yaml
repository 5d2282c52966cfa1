# The parts whose worth the ablation's own case does not settle, on other cases. Run it from the checkout, for examples/.
hydra:
  sweeper:
    params:
      seed: 0,1
    cases:
      - problem=nonlinear horizon=6 cost.value=-0.15 +method.control_variates=true,false evaluation.episodes=10000
      - problem=nonlinear horizon=6 cost.value=-0.15 +method.memory=1 evaluation.episodes=10000
      - problem=nonlinear horizon=6 cost.value=-0.15 +method.trace=0 evaluation.episodes=10000
      - problem=nonlinear horizon=6 cost.value=-0.15 +method.exploration=0 evaluation.episodes=10000
      - problem=source_detection cost.value=0 iterations=20 +method.exploration=0.4,0 evaluation.episodes=10000
      - problem=linear_gaussian horizon=6 cost.value=-0.095 +method.control_variates=true,false evaluation.episodes=10000
      - problem=custom problem._target_=examples.detour.Trek horizon=5 +method.exploration=0.4,0 evaluation.episodes=10000
      - problem=pharmacokinetic cost.value=-0.15 iterations=24 evaluation.episodes=2000 evaluation.contrastive=0 method.validation=true,false
