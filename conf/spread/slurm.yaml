# The fits run as a SLURM array. The run folder must be on a disk that the nodes share.
name: slurm
workers: 32  # the most jobs in the array; each takes an equal share of the fits
threads: 1  # CPUs per job, and per device under DDP
gpus: null  # per job; null: as many as trainer=gpu or trainer=ddp uses, and none for a classical decoder
mem_gb: 8  # null: the cluster's default
timeout_min: 120
max_requeues: 3  # after the time limit; pre-emptions are not counted
partition: null
account: null
qos: null
constraint: null
setup: []  # shell lines that run first, such as "module load cuda"
additional_parameters: {}  # further options of sbatch
wait: true  # false: return at once; the job that ends last writes the results
cluster: slurm  # local: submitit runs the same jobs on this machine
