# A lazygp-jax study. You can edit this file, even while the study runs, and its trials are kept.
# In a new parameter's line, `earlier: VALUE` says which value the trials so far had.
format: 2
direction:
  loss: minimize
seed: 5
space:
  x: {type: float, low: 0, high: 1}
  amp: {type: categorical, choices: [false, true]}
  v: {type: ordinal, choices: [3.1, 3.2], when: {amp: [true]}}
constraints:
- size <= 8
preset: default
options:
  max_steps: 4
  stopping: median
prior: []
program:
  command:
  - sh
  - -c
  - "case $LAZYGP_TRIAL in 1) echo broken; exit 3;; esac\nfor step in 1 2 3 4; do\n  awk -v x=\"${1#*=}\" -v s=$step 'BEGIN { print \"RESULT:size=\" 9 * x; print \"RESULT:loss=\" x + 1 / s }'\n  sleep 0.3\ndone\n"
  - '-'
  workdir: .
  result_regex: RESULT=(.*)
  timeout:
  runner: local
  runner_options: []
  arg_style: equals
  switches:
  - amp
  spellings:
    v:
    - '3.10'
    - '3.20'
  kill_wait: 2.0
