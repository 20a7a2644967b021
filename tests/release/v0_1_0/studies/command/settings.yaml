# A lazygp-jax study. You can edit this file, even while the study runs: change a range, add a
# choice, or change the preset, the options, the prior or the program.
format: 1
direction: maximize
seed: 5
space:
  x: {type: float, low: 0, high: 1}
  act: {type: categorical, choices: [tanh, relu]}
preset: default
options: {}
prior:
- {x: 0.4}
program:
  command:
  - sh
  - -c
  - "x=${1#*=}\ncase $LAZYGP_TRIAL in 1) echo broken; exit 3;; 2) kill -TERM $PPID; sleep 9;; esac\nawk -v x=\"$x\" 'BEGIN { print \"RESULT=\" 0 - (x - 0.3) ^ 2; print \"GRAD:x=\" 0.6 - 2 * x }'\n"
  - '-'
  workdir: .
  result_regex: RESULT=(.*)
  timeout:
  runner: local
  runner_options: []
