# A lazygp-jax study. You can edit this file, even while the study runs, and its trials are kept.
# In a new parameter's line, `earlier: VALUE` says which value the trials so far had.
format: 3
direction: minimize
seed: 1
space:
  x: {type: float, low: 0, high: 1}
  y: {type: float, low: 0, high: 1}
preset: default
options:
  repeats: true
prior: []
