defaults:
  - shared/command@_global_
  - _self_
  - data: example
  - kernel: exponential
  - baseline: constant
  - adjacency: dense
  - counting: null
  - recovery: null
  - loss: null
  - trainer: auto
  - model: hawkes
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none

loss: null  # the trainer's own
report: true  # report.html, the verdict, and intervals where they are cheap
start_from: null  # an earlier fit's folder or model file, in place of a new model
held_out: null  # with a share, first fit the rest, and score that share
split_seed: 0  # decides what is held out, whatever the seed
checkpoint_every: 30  # seconds. The same command, with the same out, resumes. null keeps none
device: auto  # cpu, cuda or cuda:1. With auto, Lightning takes a GPU if there is one, and the rest do for a large fit

penalty: {l1: 0.0, l2: 0.0, group: 0.0, nuclear: 0.0, groups: edge}

# With a size, the cells of a grid over these two columns become the types.
cells: {size: null, x: longitude, y: latitude}

# With a width, the times in this share of such bins are forgotten, for trainer=mcem.
censor: {width: null, share: 1.0}

# Lists of the kernel's components, of groups or ranks, and of factors on the penalty, to choose among.
# The criterion is bic, aic or held_out. Null chooses as th.select does.
select: {components: null, groups: null, factors: null, criterion: null, held_out: null}

hydra:
  job: {name: fit}
  help:
    template: |
      usage: torchhawkes fit [-m] [group=option ...] [key=value ...]

      Fits a model to data.path, or else to simulated events. -m sweeps over a,b,c lists.

      Groups:
      $APP_CONFIG_GROUPS
      Keys:
      $CONFIG
