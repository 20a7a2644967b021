# A lazygp-jax study. You can edit this file, even while the study runs, and its trials are kept.
# In a new parameter's line, `earlier: VALUE` says which value the trials so far had.
format: 2
direction: minimize
seed: 1
space:
  x: {type: float, low: 0.4, high: 2}
  act: {type: categorical, choices: [relu, gelu], former: [relu, elu]}
  y: {type: float, low: 0, high: 1, earlier: 0.0}
  bias: {type: categorical, choices: [true], earlier: true}
preset: default
options: {}
prior: []
constraints:
- x + y <= 2
