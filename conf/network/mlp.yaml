kind: mlp  # as wide as the trainer's actor.width
