"""The short names by which a saved policy knows the built-in parts. They never change, wherever a class moves."""

BUILT_IN = {
    "linear_gaussian": "stopwise.problems.linear_gaussian:LinearGaussian",
    "location_finding": "stopwise.problems.location_finding:LocationFinding",
    "nonlinear": "stopwise.problems.nonlinear:Nonlinear",
    "pharmacokinetic": "stopwise.problems.pharmacokinetic:Pharmacokinetic",
    "source_detection": "stopwise.problems.source_detection:SourceDetection",
    "temporal_discounting": "stopwise.problems.temporal_discounting:TemporalDiscounting",
    "constant": "stopwise.costs:Constant",
    "function": "stopwise.costs:Function",
    "movement": "stopwise.costs:Movement",
    "per_stage": "stopwise.costs:PerStage",
    "quadratic": "stopwise.costs:Quadratic",
    "grid": "stopwise.beliefs.grid:Grid",
    "particles": "stopwise.beliefs.particles:Particles",
    "actor_critic": "stopwise.policies.actor_critic:ActorCritic",
    "greedy": "stopwise.policies.designers:Greedy",
    "hybrid_actor": "stopwise.policies.hybrid_actor:HybridActor",
    "random": "stopwise.policies.designers:Random",
    "searching_critic": "stopwise.policies.searching_critic:SearchingCritic",
    "belief_summary": "stopwise.policies.networks:BeliefSummary",
    "padded_history": "stopwise.policies.networks:PaddedHistory",
    "by_value": "stopwise.policies.stopping:ByValue",
    "fixed": "stopwise.policies.stopping:Fixed",
    "threshold": "stopwise.policies.stopping:Threshold",
}
SHORT_NAMES = {path: name for name, path in BUILT_IN.items()}
