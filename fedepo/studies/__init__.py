"""Many runs: comparing algorithms, and the experiments of the paper."""
