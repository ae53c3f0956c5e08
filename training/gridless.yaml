version: 1
name: gridless
seed_everything: 0
estimator:
  method: gridless
  options: {learnable: true}
model:
  learning_rate: 0.03
  decay_steps: 500
  loss: log-mean
data:
  num_paths: [2, 8]
  snr_db: [-14, 18]
  cluster_share: 0.1
  rays: 4
  batch_size: 32
  val_snr_db: [-10, -5, 0, 10, 20]
  val_size: 256
  seed: 0
trainer:
  max_steps: 500
  accumulate_grad_batches: 2
  val_check_interval: 500
  gradient_clip_val: 1.0
