# The fits run in several processes of this machine.
name: local
workers: null  # null: one per core, or two per GPU
threads: null  # per worker; null: its share of the cores
