kind: arcsinh
offset: 40.0
