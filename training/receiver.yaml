version: 1
name: receiver
task: receiver
seed_everything: 0
system: {rx: 32, users: 4, resource_blocks: 8, bits_per_symbol: 4, model: umi}
estimator:
  start: neural
  options: {num_rounds: 5, tolerance: 0}
model:
  learning_rate: 0.01
  decay_steps: 800
data:
  snr_db: [-5, 7]
  batch_size: 1
  val_snr_db: [-3, 5]
  val_size: 24
trainer:
  max_steps: 800
  val_check_interval: 400
  gradient_clip_val: 0.05
