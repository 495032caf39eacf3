kind: expectile
