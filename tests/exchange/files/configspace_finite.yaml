conditions:
- child: fused
  conditions:
  - child: fused
    parent: optimizer
    type: NEQ
    value: sgd
  - child: fused
    parent: size
    type: LT
    value: l
  type: AND
- child: nesterov
  parent: optimizer
  type: IN
  values:
  - sgd
  - rmsprop
- child: skip
  conditions:
  - child: skip
    parent: model.layers
    type: GT
    value: 3
  - child: skip
    parent: model.layers
    type: EQ
    value: 2
  type: OR
- child: dampen
  parent: nesterov
  type: EQ
  value: false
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
- left: heads
  right: model.layers
  type: RELATION_GT
- clauses:
  - name: fused
    type: EQUALS
    value: 'yes'
  - name: heads
    type: CLAUSE_GE
    value: 2
  type: AND
format_version: 0.4
hyperparameters:
- meta: null
  name: epochs
  type: constant
  value: 10
- default_value: 1
  log: false
  lower: 1
  meta: null
  name: heads
  type: uniform_int
  upper: 3
- default_value: 2
  log: false
  lower: 1
  meta: null
  name: model.layers
  type: uniform_int
  upper: 4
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
- choices:
  - 'no'
  - 'yes'
  default_value: 'no'
  meta: null
  name: fused
  type: categorical
  weights: null
- choices:
  - true
  - false
  default_value: true
  meta: null
  name: nesterov
  type: categorical
  weights: null
- default_value: 0
  log: false
  lower: 0
  meta: null
  name: skip
  type: uniform_int
  upper: 1
- choices:
  - null
  - 0.1
  default_value: null
  meta: null
  name: dampen
  type: categorical
  weights: null
name: null
python_module_version: 1.2.0
