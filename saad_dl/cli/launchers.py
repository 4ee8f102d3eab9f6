"""Checks on `hydra/launcher=`, before any job of a multirun starts."""

from collections.abc import Sequence

from saad_dl.config.compose import Settings
from saad_dl.errors import UserError, import_extra

_PLUGINS = {"slurm": "hydra_plugins.hydra_submitit_launcher", "local": "hydra_plugins.hydra_joblib_launcher"}


def with_launcher(overrides: Sequence[str], settings: Settings, multirun: bool) -> list[str]:
    """The overrides, with a request to SLURM for the GPUs that the trainer uses."""
    given = {key.lstrip("+"): value for key, _, value in (item.partition("=") for item in overrides)}
    launcher = given.get("hydra/launcher")
    if launcher not in _PLUGINS:
        return list(overrides)
    import_extra(_PLUGINS[launcher], "cluster", f"hydra/launcher={launcher}")
    if not multirun:
        raise UserError(
            f"hydra/launcher={launcher} starts the jobs of a multirun. Add -m, or spread one run's fits with "
            f"spread={launcher}."
        )
    if launcher == "local":
        return list(overrides)

    from saad_dl.runs.launchers.slurm import check_sbatch, gpus_to_request

    check_sbatch("hydra/launcher=slurm", "hydra/launcher=local")
    trainer = settings.get("trainer") or {}
    for key in ("hydra.launcher.tasks_per_node", "hydra.launcher.nodes"):
        if given.get(key, "1") != "1":
            raise UserError(
                f"{key}={given[key]} contradicts trainer.devices={trainer.get('devices', 1)}: a job is one "
                f"task, which starts a process per device itself. Leave {key} out."
            )
    key = "hydra.launcher.gpus_per_node"
    if key in given:
        if given[key].isdecimal():
            gpus_to_request(trainer, key, int(given[key]))
    elif not {"hydra.launcher.gres", "hydra.launcher.gpus_per_task"} & set(given) and (
        n_gpus := gpus_to_request(trainer, key, None)
    ):
        return [*overrides, f"{key}={n_gpus}"]
    return list(overrides)
