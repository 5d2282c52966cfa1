# Your own subclass of stopwise.Cost: cost=custom cost._target_=my_module.MyCost, and +cost.NAME=VALUE for its arguments.
_target_: ???
