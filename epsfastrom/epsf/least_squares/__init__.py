"""Stage 1 as one penalised, weighted, robust least-squares problem."""
