# @package _global_
experiment:
  name: holdout
  columns:
    model: {}
