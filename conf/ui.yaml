defaults:
  - command
  - _self_

port: 5000
