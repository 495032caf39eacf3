# One backward sweep over stressed states. Its static run is quick's.
defaults:
  - static: quick
  - _self_

dynamic:
  kind: induction
  name: induction
  states: 2048
  shocks: 96
  width: 16
  damping: 1.0e-6
