# Curves and scores stay in the run folder, as curves.csv and scores.csv.
name: csv
