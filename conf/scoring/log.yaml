kind: log
offset: 40.0
