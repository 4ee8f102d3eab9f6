# The fits run in several processes of this machine.
name: local
workers: null  # null: one per core, or two per GPU, taking the GPUs in turn; with trainer.devices=[1], -1 or auto, two in all
threads: null  # per worker; null: its share of the cores, at most OMP_NUM_THREADS
