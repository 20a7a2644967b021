# A lazygp-jax study. You can edit this file, even while the study runs, and its trials are kept.
# In a new parameter's line, `earlier: VALUE` says which value the trials so far had.
format: 2
direction: minimize
seed: 1
space:
  x: {type: float, low: 0, high: 1}
  optimizer: {type: categorical, choices: [sgd, adam, null]}
  y: {type: float, low: 0, high: 1, step: 0.25, when: {optimizer: [sgd]}}
  layers: {type: int, low: 1, high: 4}
  width: {type: ordinal, choices: [16, 64], when: {layers: [3, 4]}}
preset: default
options: {}
prior: []
