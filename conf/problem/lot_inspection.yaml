# @package _global_
# Inspect a lot, zone by zone, for a buyer who accepts or rejects it by their own prior.
defaults:
  - override /goal: decision
  - override /cost: inspection
problem:
  _target_: stopwise.problems.lot_inspection.LotInspection
