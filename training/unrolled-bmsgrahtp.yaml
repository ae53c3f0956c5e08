version: 1
name: unrolled-bmsgrahtp
seed_everything: 0
estimator:
  method: unrolled-bmsgrahtp
  options: {num_paths: 4, num_layers: 3, kappa: 1.0, damping: 100}
model:
  learning_rate: 0.03
  decay_steps: 300
data:
  num_paths: 4
  snr_db: [5, 30]
  batch_size: 8
  seed: 0
trainer:
  max_steps: 300
  accumulate_grad_batches: 2
  val_check_interval: 300
  gradient_clip_val: 1.0
