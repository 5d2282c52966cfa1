_target_: hydra_plugins.stopwise_sweeper.StopwiseSweeper
params: null # KEY: VALUES, crossed with each other and with every case
cases: null # a list of override strings, for settings that change together
