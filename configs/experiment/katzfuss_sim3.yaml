# @package _global_
defaults:
  - /design: katzfuss
  - _self_

experiment:
  name: katzfuss_sim3
  columns:
    true_model: {}
