kind: quadratic
centred: false  # true: about the mean loss, and not about the premium
