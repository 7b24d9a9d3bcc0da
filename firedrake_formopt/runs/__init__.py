"""Running an optimization: its run folder, its checkpoints, and resuming from them.

- `run` drives the stages, with `progress`, `signals`, `fitted` and `result`.
- `folder` writes the run folder. `claim` locks it, `ownership` tells which of its files a run wrote, and `views`
  collects the data from a stage.
- `checkpoint` reads and writes the checkpoint file. `stored` defines its contents, and `format_1` to `format_3` its
  layouts.
- `resume` and `moving` save and restore the level-set and the moving-mesh stage, with `identity` and `fields`.
- `series`, `vtu`, `chart`, `shown` and `report` make the ParaView series, the pictures and report.html.
- `export` and `evaluation` implement the public functions `export` and `evaluate`.
"""
