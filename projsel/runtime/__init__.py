"""How work runs: compilation, threads, executors and progress bars."""
