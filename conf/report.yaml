defaults:
  - command
  - _self_

clock: "true"
