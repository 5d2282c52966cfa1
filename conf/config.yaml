# One run. Change anything on the command line: stopwise train problem=nonlinear cost.value=-0.5 seed=1
defaults:
  - _self_
  - goal: information
  - cost: constant
  - problem: linear_gaussian # after the goal and the cost, since a problem may change their defaults
  - curriculum: none
  - schedule: sigmoid
  - network: summary
  - stopping: value
  - belief: auto
  - method: tuned # after the groups above, since a method may change their defaults
  - multirun: null
  - override hydra/launcher: joblib
  - override hydra/sweeper: stopwise
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

horizon: null # the most experiments; null is the problem's own
batch: 1 # the readings of this many experiments come together, once the last is started
delay: 0 # readings come once this many more experiments have been started
rates: [] # limits on final actions, such as [{action: approve, truth: {effect: 0}, at_most: 0.025}]
earlier: null # a measurement file, from whose posterior the campaign starts
seed: 0
iterations: null # null is the method's own budget
episodes: null # in each iteration; null is the method's own budget
quick: false # shrink every budget left at null, and label the run as a trial of the pipeline

evaluation:
  episodes: null # held out; null scales with the horizon and the belief's size
  seed: 0 # runs with the same value meet the same parameters and noise
  contrastive: null # prior samples for the sPCE, sNMC and sACE bounds; 0 leaves them out, and null is the problem's own

# The keys below do not change the result.
resume: false # continue the run in hydra.run.dir from its checkpoint
checkpoint_seconds: 5
accelerator: cpu # Lightning's; only cpu is tested
sweep: null # a sweep's name: its MLflow experiment and its folder. null names it after its file or its overrides

hydra:
  output_subdir: null # the run writes its own resolved config.yaml
  job:
    chdir: false
    name: run
  run:
    dir: outputs/runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweeps/${sweep}
    subdir: ${hydra.job.name}
  help:
    app_name: stopwise train
    template: |
      usage: stopwise train [KEY=VALUE ...]            one run
             stopwise train -m KEY=A,B [...]           a sweep
             stopwise train multirun=NAME [...]        a sweep from a file

      Groups (GROUP=OPTION):
      $APP_CONFIG_GROUPS
      Keys, with their present values:
      $CONFIG
