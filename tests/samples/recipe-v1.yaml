version: 1
name: sample
system: {rx: 4, tx: 4}
estimator:
  method: unrolled-bmsgrahtp
  options: {num_paths: 2, num_layers: 2, kappa: 2.0}
data: {num_paths: 2, batch_size: 4, val_size: 4, val_snr_db: [10]}
trainer: {max_steps: 2, accelerator: cpu, enable_progress_bar: false}
