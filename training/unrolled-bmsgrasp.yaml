version: 1
name: unrolled-bmsgrasp
seed_everything: 0
estimator:
  method: unrolled-bmsgrasp
  options: {num_paths: 4, num_layers: 3, kappa: 1.0, shared: true}
model:
  learning_rate: 0.03
  decay_steps: 200
data:
  num_paths: 4
  snr_db: [-4, 30]
  batch_size: 8
  seed: 0
trainer:
  max_steps: 200
  accumulate_grad_batches: 2
  val_check_interval: 200
  gradient_clip_val: 1.0
