conditions:
- child: beta
  conditions:
  - child: beta
    parent: optimizer
    type: NEQ
    value: sgd
  - child: beta
    parent: size
    type: LT
    value: l
  type: AND
- child: drop
  conditions:
  - child: drop
    parent: size
    type: EQ
    value: m
  - child: drop
    parent: size
    type: EQ
    value: l
  type: OR
- child: momentum
  parent: optimizer
  type: IN
  values:
  - sgd
  - rmsprop
- child: width3
  parent: layers
  type: GT
  value: 2
forbiddens:
- clauses:
  - name: optimizer
    type: EQUALS
    value: adam
  - name: size
    type: IN
    values: !!python/tuple
    - m
    - l
  type: AND
format_version: 0.4
hyperparameters:
- choices:
  - true
  - false
  - null
  default_value: true
  meta: null
  name: deep
  type: categorical
  weights: null
- meta: null
  name: epochs
  type: constant
  value: 10
- default_value: 2
  log: false
  lower: 1
  meta: null
  name: layers
  type: uniform_int
  upper: 4
- default_value: 0.001
  log: true
  lower: 1.0e-05
  meta: null
  name: lr
  type: uniform_float
  upper: 0.1
- choices:
  - sgd
  - adam
  - rmsprop
  default_value: sgd
  meta: null
  name: optimizer
  type: categorical
  weights: null
- default_value: s
  meta: null
  name: size
  sequence:
  - s
  - m
  - l
  type: ordinal
- default_value: 0.8995
  log: false
  lower: 0.8
  meta: null
  name: beta
  type: uniform_float
  upper: 0.999
- default_value: 0.25
  log: false
  lower: 0.0
  meta: null
  name: drop
  type: uniform_float
  upper: 0.5
- default_value: 0.495
  log: false
  lower: 0.0
  meta: null
  name: momentum
  type: uniform_float
  upper: 0.99
- default_value: 91
  log: true
  lower: 16
  meta: null
  name: width3
  type: uniform_int
  upper: 512
name: net
python_module_version: 1.2.0
