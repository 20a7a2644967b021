# A lazygp-jax study. You can edit this file, even while the study runs, and its trials are kept.
# In a new parameter's line, `earlier: VALUE` says which value the trials so far had.
format: 3
direction: minimize
seed: 5
space:
  x: {type: float, low: 0, high: 1}
preset: default
options:
  max_steps: 4
  stopping: halving
  resumable: true
  keep_best: 2
prior: []
program:
  command:
  - sh
  - -c
  - "step=$LAZYGP_STEP\nwhile [ $step -lt 4 ]; do\n  step=$((step + 1))\n  awk -v x=\"${1#*=}\" -v s=$step 'BEGIN { print \"RESULT=\" x + 1 / s }'\n  sleep 0.3\ndone\n"
  - '-'
  workdir: .
  result_regex: RESULT=(.*)
  timeout:
  runner: local
  runner_options: []
  arg_style: equals
  kill_wait: 2.0
