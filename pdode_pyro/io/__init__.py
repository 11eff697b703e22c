"""Reading and writing, with a module for each file format. Units are converted here and nowhere else."""
