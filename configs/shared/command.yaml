out: runs/${now:%Y-%m-%d_%H-%M-%S}  # in a sweep, each run gets a numbered folder in here
overwrite: false
seed: 0
imports: []  # modules that define parts of your own, which a saved model needs

hydra:
  output_subdir: null
  job: {chdir: false}
  run: {dir: "${out}"}
  sweep: {dir: "${out}", subdir: "${hydra.job.num}"}
  callbacks:
    sweep: {_target_: torchhawkes.cli.launching.NoteFolder}
