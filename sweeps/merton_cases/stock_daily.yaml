# @package _global_
trainer:
  static:
    epochs: 40
    batch: 400
    actor: {tail_paths: 800, decay: 0.995}
