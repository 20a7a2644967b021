# A lazygp-jax study. You can edit this file, even while the study runs: change a range, add a
# choice, or change the preset, the options, the prior or the program.
format: 1
direction: minimize
seed: 3
space:
  lr: {type: float, low: 0.0001, high: 1, log: true}
  layers: {type: int, low: 2, high: 8, step: 2}
  batch: {type: ordinal, choices: [16, 32]}
  act: {type: categorical, choices: [relu, null, true]}
preset: default
options:
  xi: 0.1
prior:
- {lr: 0.01}
